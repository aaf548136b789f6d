"""The objective, its constraints and the one optimiser. They know no design and pass no verdict."""
