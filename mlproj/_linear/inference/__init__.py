"""Standard errors, and the test of the constraints."""
