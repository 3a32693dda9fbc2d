from .comparison import compare as compare
from .natural import NaturalGradient as NaturalGradient
from .run import Run as Run
from .training import Trained as Trained
from .training import train as train
