"""What `verbose` prints."""

from __future__ import annotations

from time import monotonic

_SECONDS_BETWEEN_LINES = 1.0


class Progress:
    """At level 1, a line for each start and about one a second; at 2, one for each iteration."""

    def __init__(self, verbose: int) -> None:
        self._verbose, self._printed_at = verbose, monotonic()

    def iteration(self, number: int, objective: float) -> None:
        if self._verbose > 1 or monotonic() - self._printed_at >= _SECONDS_BETWEEN_LINES:
            self.say(f"  Iteration {number}: mean log-likelihood {objective:.10g}")

    def say(self, line: str) -> None:
        if self._verbose:
            print(line, flush=True)
            self._printed_at = monotonic()
