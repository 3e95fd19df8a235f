"""Short forms that write the ADQL of a standard figure."""
