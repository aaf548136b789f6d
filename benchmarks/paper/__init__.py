"""The tables and figures of the numerical section of Lang and Lu."""
