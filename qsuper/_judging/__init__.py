"""The choice of rank and the verdict on a fit. Every threshold is in thresholds.py."""
