"""The parser is cached between processes, in a folder that no one else can write."""

import resource
import stat

import lark
import pytest

from tapservice.adql.syntax import lark_parser


@pytest.fixture
def folders(tmp_path, monkeypatch):
    folders = [tmp_path / "__pycache__", tmp_path / "home"]
    monkeypatch.setattr(lark_parser, "_cache_folders", lambda: iter(folders))
    return folders


def first_tokens():
    """Load the parser as a new process would, and return the tokens with which its grammar can start."""
    return lark_parser.load_parser.__wrapped__().parse_interactive("").accepts()


def replace_with_another_grammar(folder):
    assert "SELECT" in first_tokens()
    [cache] = folder.iterdir()
    with cache.open("wb") as file:
        lark.Lark('start: OTHER\nOTHER: "x"', parser="lalr").save(file)
    assert first_tokens() == {"OTHER"}, "the cache is read while it is safe"
    return cache


def test_a_damaged_cache_is_rebuilt_and_only_its_owner_can_write_it(folders):
    first_tokens()
    [cache] = folders[0].iterdir()
    cache.write_bytes(cache.read_bytes()[:1000])

    assert "SELECT" in first_tokens()
    with cache.open("rb") as file:
        assert "SELECT" in lark.Lark.load(file).parse_interactive("").accepts()
    assert not cache.stat().st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@pytest.mark.parametrize("mode", [0o775, 0o757])
def test_a_folder_that_others_can_write_is_passed_over(folders, mode):
    cache = replace_with_another_grammar(folders[0])
    folders[0].chmod(mode)

    assert "SELECT" in first_tokens()
    assert (folders[1] / cache.name).exists()


def test_a_file_that_others_can_write_is_not_read(folders):
    replace_with_another_grammar(folders[0]).chmod(0o666)

    assert "SELECT" in first_tokens()


def test_the_next_folder_is_used_if_one_cannot_be_made(folders):
    folders[0].touch(0o644)

    assert "SELECT" in first_tokens()
    assert len(list(folders[1].iterdir())) == 1


def test_a_full_disk_leaves_a_working_parser_and_no_files(folders):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        tokens = first_tokens()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    assert "SELECT" in tokens
    assert [list(folder.iterdir()) for folder in folders] == [[], []]
