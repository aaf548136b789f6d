"""Experiments in which the map is a generator, and each row has its own time."""
