"""From the syntax tree to the bound tree: names are resolved, and values get their types and units."""
