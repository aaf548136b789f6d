"""Learn low-rank quantum channels and Lindbladians from few measurements. Only the names here are public."""

from qsuper._fitting.fit import Diagnostic, Fit, FitWarning, RankTrial
from qsuper._fitting.recover import recover
from qsuper._sensing.simulate import simulate
from qsuper._values.blockwise import BlockwiseDesign
from qsuper._values.counts import CountsDesign
from qsuper._values.dataset import Dataset
from qsuper._values.diamond import diamond_norm
from qsuper._values.metrics import average_gate_fidelity, frobenius_error, process_fidelity
from qsuper._values.pairs import PairDesign
from qsuper._values.paulis import pauli_eigenstates
from qsuper._values.random_maps import random_channel, random_lindbladian
from qsuper._values.superoperator import Superoperator
from qsuper._version import __version__
