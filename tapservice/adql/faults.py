"""Words the faults that a query's own values cause as it runs, so that every engine reports them alike."""

DIVISION_BY_ZERO = "Division by zero. Write a / NULLIF(b, 0) to get NULL where b is 0."
OUT_OF_RANGE = (
    "A value is out of range: too large, or too close to 0, for its type. Integers compute in 64 bits and floats "
    "in double precision: rescale the value, take logarithms, or CAST integers to DOUBLE PRECISION."
)
SEVERAL_ROWS = "A subquery that stands for one value gave several rows. Use IN, an aggregate, or TOP 1 with ORDER BY."
UNSUPPORTED = "The database cannot run this form of query. A FULL JOIN, for one, needs an equality."
TOO_LARGE = "The query is too large or too deeply nested for the database. Split it into simpler ones."
