"""The user's own modules, as against those that are installed."""

import ast
import hashlib
import pathlib
import sys
import sysconfig
from typing import Any


def is_own(module: Any) -> bool:
    names = getattr(module, "__dict__", {})  # a lazy module would load on any other look
    file = str(names.get("__file__"))
    is_installed = "-packages" in file or file.startswith(sysconfig.get_path("stdlib"))
    is_ours = str(names.get("__package__")).partition(".")[0] == "torchsa"
    return file.endswith(".py") and not is_installed and not is_ours


def digests() -> dict[str, str]:
    """Of each that has been imported, by name. Comments and layout do not count."""
    found = {}
    for name, module in list(sys.modules.items()):
        if is_own(module):
            try:
                tree = ast.parse(pathlib.Path(str(module.__file__)).read_bytes())
            except (OSError, SyntaxError):  # it has been moved or edited since
                continue
            found[name] = hashlib.sha256(ast.unparse(tree).encode()).hexdigest()
    return found
