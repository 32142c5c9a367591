"""Sums over the rows of a model of linear scores, and the columns' moments."""
