"""Writing small synthetic catalogues, and reading published tables back."""

import itertools
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pytest
from django.test import Client

from tapservice.catalog import registry
from tapservice.config import get_config
from tapservice.formats.rows import arrow_schema
from tapservice.store import read_rows
from tests.ingest.forests import TREE_COLUMNS

_numbers = itertools.count()


def new_simulation():
    return f"loaded{next(_numbers)}"


def write_csv(path, columns, rows=slice(None)):
    lines = zip(*(np.asarray(values)[rows].tolist() for values in columns.values()), strict=True)
    path.write_text("".join(",".join(map(str, line)) + "\n" for line in [columns, *lines]))
    return path


def write_text(path, *lines):
    path.write_text("".join(f"{line}\n" for line in lines))
    return path


def write_rockstar(folder, number, *haloes, scale=None, box=100):
    """Each halo is (ID, DescID, Mvir), then perhaps (Rvir, X)."""
    return write_text(
        folder / f"out_{number}.list",
        "#ID DescID Mvir Vmax Vrms Rvir Rs Np X Y Z VX VY VZ",
        f"#a = {scale or (int(number) + 1) / 2000:.6f}",
        "#Om = 0.300000; Ol = 0.700000; h = 0.700000",
        f"#Box size: {box:.6f} Mpc/h",
        *("{} {} {:e} 1.0 1.0 {:.3f} 1.0 30 {:.5f} 5.0 5.0 0.0 0.0 0.0".format(*each, 100, 1) for each in haloes),
    )


def published(name):
    return registry.get_table(*name.split("."))


def page(path):
    answer = Client(headers={"host": "localhost"}).get(path)
    assert answer.status_code == 200, path
    return answer.text


def stored(table):
    """Return a table's rows as dictionaries, in the order in which they are stored."""
    rows = read_rows(table)
    return pa.Table.from_batches(rows.batches, arrow_schema(rows.columns)).to_pylist()


def tree_ids(table, key="id"):
    return {row[key]: {name: row[name] for name in TREE_COLUMNS} for row in stored(table)}


@contextmanager
def working_memory(megabytes):
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("COSMOTAP_MEMORY_MB", str(megabytes))
            get_config.cache_clear()
            yield
    finally:
        get_config.cache_clear()
