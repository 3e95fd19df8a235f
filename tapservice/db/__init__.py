"""Provides PostgreSQL connections, pools, COPY, notifications and the database's set-up."""
