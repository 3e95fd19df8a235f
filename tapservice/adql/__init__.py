"""The ADQL compiler."""
