"""What to prepare and measure, and the values that came of it. All are checked once and then immutable."""
