"""Forms and optimisers. They know no design and pass no verdict."""
