"""Plumbing that knows nothing of simulations: semaphores, threads, processes and temporary files."""
