"""Run the engine on a fit, and read its result."""
