"""Serves what it takes to cite a simulation, and to find it with a search engine."""
