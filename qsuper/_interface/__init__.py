"""Where the package meets its users: files, Qiskit and the command line."""
