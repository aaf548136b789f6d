"""The error of a fit, what else would fit, and the verdict."""
