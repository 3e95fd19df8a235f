"""Gives queries on releases permanent records, and checks that they still give the same rows."""
