"""Choose a solver, and judge its result."""
