"""The example queries of miniMDR1."""

import re
import tomllib
from importlib.resources import files

from ingest.demo import NAME
from tapservice.metadata import Example

EXAMPLES = tuple(
    Example(**entry, tables=tuple(dict.fromkeys(re.findall(rf"{NAME}\.(\w+)", entry["query"]))))
    for entry in tomllib.loads(files(__package__).joinpath("examples.toml").read_text(encoding="utf-8"))["example"]
)
