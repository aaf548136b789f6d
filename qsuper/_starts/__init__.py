"""First estimates: the one step of a fit that depends on the design."""
