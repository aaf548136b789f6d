"""The algorithms of Lang and Lu."""
