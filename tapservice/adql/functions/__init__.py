"""The functions that are not about space. Importing a module registers its functions."""

from tapservice.adql.functions import aggregates, conditional, conversion, mathematics, simulation, strings, windows  # noqa: F401
