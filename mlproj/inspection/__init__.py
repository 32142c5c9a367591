"""Bootstrap a fit, see what a constraint costs, and draw models, which needs ``mlproj[plot]``."""

from mlproj.inspection._bootstrap._bootstrap import bootstrap
from mlproj.inspection._coefficients import CoefficientDisplay
from mlproj.inspection._convergence import ConvergenceDisplay
from mlproj.inspection._effects import EffectDisplay
from mlproj.inspection._ellipses import MixtureDisplay
from mlproj.inspection._path import constraint_path
from mlproj.inspection._profiles import ProfileDisplay
from mlproj.inspection._selection import SelectionDisplay
from mlproj.inspection._trade_off import TradeOffDisplay

__all__ = [
    "CoefficientDisplay",
    "ConvergenceDisplay",
    "EffectDisplay",
    "MixtureDisplay",
    "ProfileDisplay",
    "SelectionDisplay",
    "TradeOffDisplay",
    "bootstrap",
    "constraint_path",
]
