"""The M-step: three convex problems for the engine."""
