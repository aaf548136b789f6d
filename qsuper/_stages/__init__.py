"""The steps of an experiment, each with its derivative and adjoint. A chain of them gives the values."""
