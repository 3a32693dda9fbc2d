"""Print a pin for the least version of each dependency. Pins that are given take their place."""

import pathlib
import re
import sys
import tomllib

project = tomllib.loads((pathlib.Path(__file__).parent.parent / "pyproject.toml").read_text())
least = dict(
    re.match(r"(.+?)>=([\d.]+)", line).groups() for line in project["project"]["dependencies"]
)
least |= dict(pin.split("==") for pin in sys.argv[1:])
print("\n".join(f"{name}=={version}" for name, version in least.items()))
