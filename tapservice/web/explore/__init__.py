"""Pages that draw a simulation: recipes, haloes and the slice through the box."""
