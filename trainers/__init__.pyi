from .comparison import compare as compare
from .minimizing import minimize as minimize
from .natural import NaturalGradient as NaturalGradient
from .roots import find_root as find_root
from .run import Run as Run
from .training import Trained as Trained
from .training import train as train
