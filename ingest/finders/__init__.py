"""Halo finders, and the curve-ordered snapshot on disk that they work on."""
