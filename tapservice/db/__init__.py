"""PostgreSQL connections, pools, COPY and logins."""
