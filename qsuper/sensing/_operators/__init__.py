"""The sensing operator of each design of expectation values, on the kernels."""
