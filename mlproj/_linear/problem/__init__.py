"""State a penalised, constrained fit as a problem for the engine."""
