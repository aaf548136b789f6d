"""One algorithm a file. Solvers see a design only through the sensing protocol."""
