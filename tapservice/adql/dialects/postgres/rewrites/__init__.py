"""Rewrites a bound tree so that PostgreSQL runs it well. The dialect lists the rewrites in their order."""
