"""Running designs through Qiskit, and reading its results. Qiskit is imported on use."""
