"""Maps on matrices: their forms, their distances and their error budgets."""
