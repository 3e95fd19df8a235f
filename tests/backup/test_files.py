import errno
import json
import random
import tomllib
import zipfile

import pytest

from tapservice.backup.container import FORMAT, MANIFEST, writing
from tapservice.backup.restoring import check
from tapservice.backup.settings import restore_settings
from tapservice.errors import InputError, LimitError


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rewritten(source, path, change):
    """Make a sound ZIP file, after `change` has had the manifest and the other members."""
    contents = members(source)
    manifest = json.loads(contents.pop(MANIFEST))
    change(manifest, contents)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in {**contents, MANIFEST: json.dumps(manifest)}.items():
            archive.writestr(name, content)
    return path


def test_a_file_cut_off_anywhere_is_refused(saved, tmp_path):
    whole, path = saved.file.read_bytes(), tmp_path / "cut.zip"
    for length in (0, len(whole) - 1, *random.Random(1).sample(range(len(whole)), 50)):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="no whole backup"):
            check(path)


def test_a_flipped_bit_is_refused_unless_it_changes_no_content(saved, tmp_path):
    whole, path, generator, refused = saved.file.read_bytes(), tmp_path / "flipped.zip", random.Random(2), 0
    for _ in range(200):
        damaged = bytearray(whole)
        damaged[generator.randrange(len(whole))] ^= 1 << generator.randrange(8)
        path.write_bytes(damaged)
        try:
            check(path)
        except InputError:
            refused += 1
        else:
            assert members(path) == members(saved.file)
    assert refused > 150


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda manifest, _: manifest.update(format=FORMAT + 1), "newer cosmotap"),
        (lambda manifest, _: manifest.update(version="99.0.0"), r"newer cosmotap \(99.0.0"),
        (lambda manifest, _: manifest["migrations"].append(["jobs", "9999_later"]), "newer cosmotap"),
        (lambda manifest, _: manifest.pop("migrations"), "manifest is incomplete"),
        (lambda manifest, _: manifest["checksums"].update({"results/../x": ""}), "no file of a job"),
        (lambda _, contents: contents.pop("service/auth_user.tsv"), "auth_user.tsv cannot be read"),
        (lambda _, contents: contents.update({"service/auth_user.tsv": b""}), "does not match its checksum"),
    ],
)
def test_a_newer_or_altered_backup_is_refused(saved, tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        check(rewritten(saved.file, tmp_path / "other.zip", change))


def test_a_file_gets_its_name_only_when_it_is_whole(tmp_path):
    with writing(path := tmp_path / "new.zip", replace=False):
        assert not path.exists()
    assert list(tmp_path.iterdir()) == [path]


def test_an_earlier_backup_survives_both_a_slip_and_a_full_disk(tmp_path):
    (path := tmp_path / "old.zip").write_text("earlier")
    with pytest.raises(InputError, match="add --replace"), writing(path, replace=False):
        pass
    with pytest.raises(LimitError, match="no room"), writing(path, replace=True):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]


def test_restored_settings_never_lead_to_the_servers_of_the_old_home(tmp_path):
    kept = {"title": 'A "quoted" Lemaître 🌌', "public_url": "https://example.org", "upload_networks": ["10.0.0.0/8"]}
    saved = """title = 'A "quoted" Lemaître 🌌'
        public_url = "https://example.org"
        database_url = "postgresql://old"
        results_url = "/srv/results"
        parquet_dir = "fast"
        upload_networks = [
            "10.0.0.0/8",
        ]
        [shard_urls]
        one = "postgresql://one"
    """

    [note] = restore_settings(saved.encode(), tmp_path)

    assert tomllib.loads((tmp_path / "cosmotap.toml").read_text()) == kept
    assert (tmp_path / "cosmotap.saved.toml").read_text() == saved
    assert note.startswith("database_url, results_url, parquet_dir, shard_urls belonged")


def test_a_home_keeps_settings_of_its_own(tmp_path):
    (tmp_path / "cosmotap.toml").write_text("workers = 2")
    restore_settings(b"workers = 8", tmp_path)
    assert [each.read_text() for each in sorted(tmp_path.iterdir())] == ["workers = 8", "workers = 2"]
