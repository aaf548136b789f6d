"""Helpers that know nothing of quantum maps."""
