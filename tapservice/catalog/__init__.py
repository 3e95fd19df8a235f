"""Records which simulations and tables exist, and who may see them."""
