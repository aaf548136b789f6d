"""Error budgets: the causes behind a map, each with its standard error."""
