"""Choose the strengths of the smoothing penalties, and the pairs, by marginal likelihood."""
