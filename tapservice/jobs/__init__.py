"""Running queries for callers, at once or as UWS jobs."""
