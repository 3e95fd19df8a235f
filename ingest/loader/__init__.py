"""The steps between a source and the store: roles, checks, links and the definition of the table."""
