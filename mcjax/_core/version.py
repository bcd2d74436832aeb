"""The release, which the build and stored results both read."""

__version__ = "0.1.0"
