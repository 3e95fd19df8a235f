"""Runs the service's processes: gunicorn, the workers and their supervisor."""
