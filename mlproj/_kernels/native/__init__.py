"""The compiled loops, and the calls into them."""
