"""Saving the library's own modules, so that they load without the code that built them."""

import os
from typing import Any

import torch
from torch import nn

from torchsa import models
from torchsa.core.errors import InputError
from torchsa.io import storage
from torchsa.models.hmm.names import EMISSIONS

_CLASSES = {"TabularPolicy", "MLPPolicy", "GaussianPolicy", "ThresholdPolicy", "QFactors"}
_CLASSES |= {"DecisionPolicy", "SharedPolicy", "HMM", "RegressionEmission"}
_CLASSES |= {class_name for class_name, _ in EMISSIONS.values()}


def can_save(module: nn.Module) -> bool:
    """Whether it is one of the library's, and so is every module that it was built from."""
    return _is_ours(module) and all(map(can_save, _modules_among(module)))


def _is_ours(module: nn.Module) -> bool:
    name = type(module).__name__
    return name in _CLASSES and type(module) is getattr(models, name)


def _modules_among(module: Any) -> list[nn.Module]:
    return [each for each in module.init_arguments().values() if isinstance(each, nn.Module)]


def save(module: nn.Module, file: storage.File) -> None:
    """Write one of the library's modules to `file`, atomically."""
    storage.save(file, "model", describe(module))


def load(file: storage.File) -> Any:
    """The module that `save` wrote, on the CPU. No code in the file is ever run."""
    if os.path.isdir(file):
        raise InputError(f"{file} is a folder; name the file in it, such as policy.pt or model.pt")
    content = storage.load(file, "model")
    try:
        return rebuild(content)
    except storage.MISFIT as error:
        raise InputError(f"{file} is damaged ({error!r}); restore it from a copy") from None


def describe(module: nn.Module) -> dict[str, Any]:
    return _describe(module) | {"state": dict(module.state_dict())}


def rebuild(description: dict[str, Any]) -> Any:
    with torch.random.fork_rng([]):  # first weights are drawn, only to be replaced
        module = _build(description)
    module.load_state_dict(description["state"], assign=True)
    return module


def _describe(module: Any) -> dict[str, Any]:
    if not _is_ours(module):
        raise InputError(
            f"{type(module).__name__} is not one of the library's modules; "
            "save its state_dict() with torch.save"
        )
    arguments = {
        name: _describe(value) if isinstance(value, nn.Module) else value
        for name, value in module.init_arguments().items()
    }
    return {"class": type(module).__name__, "arguments": arguments}


def _build(description: dict[str, Any]) -> nn.Module:
    if description["class"] not in _CLASSES:
        raise KeyError(description["class"])
    arguments = {
        name: _build(value) if isinstance(value, dict) else value
        for name, value in description["arguments"].items()
    }
    return getattr(models, description["class"])(**arguments)
