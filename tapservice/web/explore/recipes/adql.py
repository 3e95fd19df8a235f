"""Writes the fragments of ADQL that recipes share: samples and percentiles."""

from tapservice.web.explore.tables import ScienceTable, literal


def sampled(haloes: ScienceTable, conditions: str, max_rows: int) -> tuple[str, str]:
    """Return a SET statement and a WHERE clause, which together keep a repeatable sample of about `max_rows`."""
    if haloes.table.row_count <= max_rows:
        return "", conditions
    fraction = f"(SELECT LEAST(1, {literal(max_rows)}.0 / GREATEST(1, COUNT(*))) FROM {haloes.name}{conditions})"
    return f"SET @share = {fraction};\n", f"{conditions}\n    AND sim_sample({haloes.role('id')}, @share) = 1"


def percentiles(value: str, name: str) -> str:
    return f"MEDIAN({value}) AS {name},\n  PERCENTILE({value}, 0.16) AS p16, PERCENTILE({value}, 0.84) AS p84"
