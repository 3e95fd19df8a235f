"""Commands that do little start quickly only while they leave the heavy libraries alone."""

import pytest

HEAVY = {"pyarrow", "astropy", "scipy", "numba", "h5py", "celery", "gunicorn", "prometheus_client"}


@pytest.mark.parametrize("command", ["--help", "tables"])
def test_a_small_command_imports_no_heavy_library(cosmotap, monkeypatch, command):
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")

    imported = {line.rpartition("|")[2].strip() for line in cosmotap(command).stderr.splitlines()}

    assert "django" in imported
    assert not imported & HEAVY


def test_a_query_imports_neither_gunicorn_nor_an_unwanted_metrics_library(cosmotap, monkeypatch):
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")

    imported = {line.rpartition("|")[2].strip() for line in cosmotap("query", "SELECT 1").stderr.splitlines()}

    assert "pyarrow" in imported
    assert not imported & {"gunicorn", "prometheus_client"}
