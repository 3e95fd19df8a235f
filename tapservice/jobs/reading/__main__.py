"""The helper that forks a child for each file."""

import importlib

import pyarrow as pa

from tapservice.jobs.reading.child import answer
from tapservice.utils.forkserver import serve

MOST_THREADS = 4

if __name__ == "__main__":
    for format in ("votable", "fits", "parquet", "ecsv"):
        importlib.import_module(f"tapservice.formats.readers.{format}")
    pa.array([0])  # the first one imports more, such as pandas
    pa.set_cpu_count(min(pa.cpu_count(), MOST_THREADS))
    serve(answer)
