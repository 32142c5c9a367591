"""The kinds of term. Each turns one raw column, or two, into a few columns of the design."""

from mlproj.additive.terms._base import (
    FIRST_SPECIAL,
    MARKED_SHARES,
    Entries,
    Located,
    ScorecardLine,
    Term,
    sum_entries,
)
from mlproj.additive.terms._curves import EVERYWHERE, CurveTerm, LinearTerm, Range, SplineTerm
from mlproj.additive.terms._levels import BinsTerm, JoinedTerm, LevelsTerm, NearestTerm, range_line
from mlproj.additive.terms._pairs import Margin, Pair, pair_name

# Stored models name their terms by these keys, and hold the terms' fields by name.
KINDS: dict[str, type[Term]] = {
    "spline": SplineTerm,
    "bins": BinsTerm,
    "levels": LevelsTerm,
    "nearest levels": NearestTerm,
    "joined levels": JoinedTerm,
    "linear": LinearTerm,
}
