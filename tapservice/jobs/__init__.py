"""Runs queries for callers, synchronously or as UWS jobs."""
