"""How measured values scatter about their prediction."""
