"""A whole simulation in one TOML file: drafting it, reading it and publishing it."""
