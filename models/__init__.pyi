from . import problems as problems
from .gym_table import from_gymnasium as from_gymnasium
from .mdp import FiniteMDP as FiniteMDP
from .npz import read_npz as read_npz
from .parametrizations import Exponential as Exponential
from .parametrizations import Spherical as Spherical
from .planning import Solution as Solution
from .tabular import TabularPolicy as TabularPolicy
