"""Meet limits on rates of decisions, which are not convex."""
