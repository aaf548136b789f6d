"""What a design sees of a map: forward operators, their adjoints and their normal equations."""
