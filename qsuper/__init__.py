"""Learn low-rank quantum channels and Lindbladians from few measurements. Only the names here are public."""

from qsuper import plot, sensing
from qsuper._designs.blockwise import BlockwiseDesign
from qsuper._designs.counts import CountsDesign
from qsuper._designs.dataset import Dataset
from qsuper._designs.grid import GridDesign
from qsuper._designs.pairs import PairDesign
from qsuper._diagnostics.findings import Diagnostic
from qsuper._fitting.batch import recover_many
from qsuper._fitting.bootstrap import Interval, bootstrap
from qsuper._fitting.error_budget import error_budget
from qsuper._fitting.fit import Fit, FitWarning
from qsuper._fitting.recover import recover
from qsuper._fitting.simulate import predict, simulate
from qsuper._fitting.survey import Survey
from qsuper._interface.files.access import load, save
from qsuper._interface.qiskit.circuits import qiskit_circuits
from qsuper._interface.qiskit.experiments import from_qiskit
from qsuper._interface.qiskit.fitter import qiskit_fitter
from qsuper._interface.qiskit.results import qiskit_dataset
from qsuper._interface.qiskit.run import qiskit_run
from qsuper._interface.qiskit.survey import qiskit_survey
from qsuper._maps.diamond import diamond_norm
from qsuper._maps.metrics import average_gate_fidelity, frobenius_error, process_fidelity
from qsuper._maps.paulis import pauli_eigenstates
from qsuper._maps.random_maps import random_channel, random_lindbladian
from qsuper._maps.superoperator import Superoperator
from qsuper._selection.rank_path import RankTrial
from qsuper._version import __version__

__all__ = [
    "BlockwiseDesign",
    "CountsDesign",
    "Dataset",
    "Diagnostic",
    "Fit",
    "FitWarning",
    "GridDesign",
    "Interval",
    "PairDesign",
    "RankTrial",
    "Superoperator",
    "Survey",
    "__version__",
    "average_gate_fidelity",
    "bootstrap",
    "diamond_norm",
    "error_budget",
    "frobenius_error",
    "from_qiskit",
    "load",
    "pauli_eigenstates",
    "plot",
    "predict",
    "process_fidelity",
    "qiskit_circuits",
    "qiskit_dataset",
    "qiskit_fitter",
    "qiskit_run",
    "qiskit_survey",
    "random_channel",
    "random_lindbladian",
    "recover",
    "recover_many",
    "save",
    "sensing",
    "simulate",
]
