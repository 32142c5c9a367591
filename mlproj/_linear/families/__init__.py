"""The loss of one row as a function of its scores."""
