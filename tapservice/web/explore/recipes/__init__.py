"""Provides recipes: short forms that write the ADQL of a standard figure."""
