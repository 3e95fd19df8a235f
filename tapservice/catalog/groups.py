"""Re-exports the functions on groups."""

from tapservice.catalog.granting import grant_named, notes_on_new_groups  # noqa: F401
