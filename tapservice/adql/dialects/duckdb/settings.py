"""Lists the settings of DuckDB on which the dialect's answers depend."""

SETTINGS: dict[str, str | bool | int | float | list[str]] = {
    "ieee_floating_point_ops": False,  # a float's division by zero is an error, at no cost
    "preserve_insertion_order": True,  # TOP without ORDER BY gives the rows that are stored first
    "max_expression_depth": 20_000,  # the binder limits the depth, and each of its levels can be several here
}
