"""Tests of the publishing registry. As a package, they stop their own service when they end."""
