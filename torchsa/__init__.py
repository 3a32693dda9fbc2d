"""Gradient estimators and stochastic approximation for PyTorch.

Every estimator returns a surrogate loss: a tensor whose value is the estimated cost and whose
gradient is the estimated gradient. The public names are listed in ``__init__.pyi``, and each is
imported on first use.
"""

import sys

import lazy_loader

from torchsa.moved import Redirect

__version__ = "0.3.0"

sys.meta_path.append(Redirect())  # type: ignore[arg-type]

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
