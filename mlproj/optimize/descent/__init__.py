"""The extended Rosen method: its loop, step, metric, start and termination."""
