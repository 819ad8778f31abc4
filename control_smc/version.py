"""The package's version, which exported code records."""

__version__ = "0.5.0"
