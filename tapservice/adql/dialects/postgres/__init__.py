"""The PostgreSQL dialect."""

from tapservice.adql.dialects import Dialect

POSTGRES = Dialect("postgres")
