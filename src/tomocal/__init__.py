"""Self-calibrating tomography."""

__version__ = "0.1.0"
