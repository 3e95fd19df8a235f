"""A TAP service for cosmological simulations."""

__version__ = "0.1.0"
