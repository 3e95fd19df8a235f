"""Describes the service and its simulations to registries."""
