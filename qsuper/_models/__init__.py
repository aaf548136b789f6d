"""The experiment as a chain of stages: prepare, floor, core, floor, measure."""
