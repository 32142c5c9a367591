"""The package's version. The build and the site read it from here."""

__version__ = "0.3.0"
