"""The parser's tables are kept between processes."""

import json
import shutil
import stat

from tapservice.adql.syntax import tables


def test_a_damaged_cache_is_rebuilt_and_only_its_owner_can_write_it(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "_GRAMMAR", shutil.copy(tables._GRAMMAR, tmp_path / "grammar.lark"))
    tables.load_tables()
    [cache] = (tmp_path / "__pycache__").iterdir()
    cache.write_text(cache.read_text()[:1000])

    rebuilt = tables.load_tables()

    assert json.loads(cache.read_text())["states"] == rebuilt["states"]
    assert not cache.stat().st_mode & (stat.S_IWGRP | stat.S_IWOTH)
