"""The EM loop, and its diagnosis."""
