"""Measurements of qsuper. docs/performance.md gives the commands."""
