"""Measurement operators: the values that a design gives for a map of low rank, on the kernels."""
