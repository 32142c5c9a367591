"""The EM loop, its acceleration, and the diagnosis of its result."""
