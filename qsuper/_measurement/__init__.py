"""What is measured beyond the sensing operators: counts, and the readings of a state."""
