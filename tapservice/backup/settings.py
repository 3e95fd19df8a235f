"""Restores cosmotap.toml, without pointing the new home at the servers and folders of the old one."""

import json
import os
import re
import tomllib
from pathlib import Path

from tapservice.backup.container import SETTINGS
from tapservice.config import Config

SAVED_SETTINGS = "cosmotap.saved.toml"
# The restored tables lie in this home's own parquet_dir, so the saved one must not take its place.
_NAMES_A_PLACE = re.compile(r"(?!public_url|mail_url)(.*_urls?$|s3_|parquet_dir$)")


def restore_settings(saved: bytes, home: Path) -> list[str]:
    """Give a home without settings the saved ones, and return notes on what was not taken over."""
    own, aside = home / SETTINGS, home / SAVED_SETTINGS
    if own.exists():
        if own.read_bytes() == saved:
            return []
        _write(aside, saved)
        return [f"This home keeps its own {SETTINGS}. The saved one is {aside}."]
    values = tomllib.loads(saved.decode("utf-8-sig"))
    left_out = [key for key in values if _NAMES_A_PLACE.match(key) or key not in Config.model_fields]
    if not left_out:
        _write(own, saved)
        return []
    _write(aside, saved)
    lines = [
        f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in values.items() if key not in left_out
    ]
    _write(own, "".join(lines).encode())
    return [f"{', '.join(left_out)} belonged to the old home, and were left out of {SETTINGS}. All are in {aside}."]


def _write(path: Path, content: bytes) -> None:
    with open(path, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(content)
