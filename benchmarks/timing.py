"""The one way in which the benchmarks take a time, and put a table into the manual."""

import re
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# A run that takes longer than this, in seconds, is steady enough not to be repeated.
LONG = 3.0


def timed(run, repeats=3):
    """Return the least time of several runs, and the last run's result."""
    times = []
    while not times or (min(times) < LONG and (len(times) < repeats or sum(times) < 0.5)):
        start = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - start)
    return min(times), result


def time_to_reach(fit, settings, is_accurate):
    """Time ``fit(setting)`` at the first setting that is accurate, or return None if none is."""
    for setting in settings:
        seconds, result = timed(lambda setting=setting: fit(setting))
        if is_accurate(result):
            return seconds
    return None


def publish(page, name, header, rows):
    """Print a table, and write it into a page of the manual after the line ``<!-- name -->``."""
    lines = [header, ["---"] * len(header), *rows]
    table = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    print(table)
    path = ROOT / "docs" / page
    place = re.compile(rf"(<!-- {name} -->\n)(\|.*\n)*")
    path.write_text(place.sub(lambda found: found[1] + table, path.read_text("utf-8")), "utf-8")
