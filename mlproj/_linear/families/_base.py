"""The earlier address of the families, which are imported from the package itself."""

from mlproj._linear.families import Binary, Family, Multinomial

__all__ = ["Binary", "Family", "Multinomial"]
