"""The loss of one row as a function of its scores."""

from mlproj._linear.families._cumulative import CumulativeLogit
from mlproj._linear.families._family import Family
from mlproj._linear.families._logit import Binary, Multinomial
