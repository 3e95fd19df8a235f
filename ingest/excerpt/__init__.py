"""One region of a simulation, published under a new name."""
