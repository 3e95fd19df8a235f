"""Serves the pages that plot a simulation: recipes, halo pages and the slice through the box."""
