"""The page of one halo."""
