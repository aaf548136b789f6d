"""Which model the data ask for: its rank and its floor, by tests between nested models."""
