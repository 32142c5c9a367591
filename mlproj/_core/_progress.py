"""Progress lines for ``verbose``, which read the same in a terminal, a notebook and a log."""

import time

# The least time between lines that only say that the work goes on, in seconds.
_PAUSE = 1.0


class Progress:
    """Prints nothing at level 0, a line a second at level 1, and every line at higher levels."""

    def __init__(self, level: int) -> None:
        """Start the clock. ``level`` is the estimator's ``verbose``."""
        self._level, self._began = level, time.perf_counter()
        self._printed = self._began

    def say(self, message: str) -> None:
        """Print the message after the seconds elapsed, unless the verbosity level is 0."""
        if self._level:
            self._printed = time.perf_counter()
            print(f"[{self._printed - self._began:7.1f} s] {message}", flush=True)

    def tick(self, message: str) -> None:
        """Print as `say` does, but at verbosity 1 only if the last line is a second old or more."""
        if self._level > 1 or time.perf_counter() - self._printed >= _PAUSE:
            self.say(message)
