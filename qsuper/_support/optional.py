"""Import an optional package on use."""

from importlib import import_module
from typing import Any

_INSTALL = {
    "qutip": ("qutip", "qutip"),
    "qiskit": ("qiskit", "qiskit qiskit-experiments"),
    "qiskit_experiments": ("qiskit", "qiskit qiskit-experiments"),
    "qiskit_ibm_runtime": ("ibm", "qiskit-ibm-runtime"),
    "qiskit_aer": ("aer", "qiskit-aer"),
    "rustworkx": ("qiskit", "qiskit"),
    "matplotlib": ("plot", "matplotlib"),
}


def require(module: str) -> Any:
    """Return the module, or raise an ImportError that says how to install it."""
    package = module.partition(".")[0]
    try:
        return import_module(module)
    except ImportError as error:
        extra, names = _INSTALL[package]
        raise ImportError(
            f"This needs {package}, which could not be imported. Run `pip install {names}`, "
            f'or `pip install ".[{extra}]"` in a checkout of qsuper, for the extra qsuper[{extra}].'
        ) from error
