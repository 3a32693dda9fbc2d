from . import models as models
from . import optim as optim
from . import trainers as trainers
from ._errors import InputError as InputError
from ._path import Path as Path
from ._surrogate import surrogate as surrogate
from .estimators.score_function import ScoreFunction as ScoreFunction
from .estimators.weak_derivative import WeakDerivative as WeakDerivative
