"""What runs the service on one machine: the embedded PostgreSQL and Redis, and the supervisor."""
