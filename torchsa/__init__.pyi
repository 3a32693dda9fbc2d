from . import analysis as analysis
from . import discrete as discrete
from . import models as models
from . import optim as optim
from . import trainers as trainers
from .core.errors import InputError as InputError
from .core.path import Path as Path
from .core.surrogate import surrogate as surrogate
from .estimators.base import Estimator as Estimator
from .estimators.critic import Critic as Critic
from .estimators.critic import ModuleCritic as ModuleCritic
from .estimators.expectation import expectation as expectation
from .estimators.finite_difference import SPSA as SPSA
from .estimators.finite_difference import KieferWolfowitz as KieferWolfowitz
from .estimators.lookahead import Lookahead as Lookahead
from .estimators.pathwise import Pathwise as Pathwise
from .estimators.score_function import ScoreFunction as ScoreFunction
from .estimators.triplets import Triplet as Triplet
from .estimators.triplets import hahn_jordan as hahn_jordan
from .estimators.triplets import register_weak_derivative as register_weak_derivative
from .estimators.weak_derivative import WeakDerivative as WeakDerivative
from .lms import LMS as LMS

__version__: str
