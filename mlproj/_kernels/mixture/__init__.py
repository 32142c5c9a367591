"""The kernel of a whole mixture, and the E-step on one block of rows."""
