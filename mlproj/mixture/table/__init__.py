"""A raw table as a mixture sees it: the columns' kinds, and the way back to the user's cells."""
