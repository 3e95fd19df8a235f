"""Serves cosmological simulations through the Virtual Observatory's Table Access Protocol (TAP)."""

__version__ = "0.1.0"
