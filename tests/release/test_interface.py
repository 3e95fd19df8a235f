"""The commands, settings, keys and Python names of the releases."""

import os
import re
import shlex
from importlib import import_module

import h5py
import pyarrow as pa
import pytest
from django.core.management import get_commands, load_command_class

from tests.release.archive import FROZEN
from tests.release.sources import write_csv
from tests.running import run_cosmotap

# For each command, the least that it needs, and then each of its flags.
COMMANDS = {
    "access run.t survey": ["--public-on 2031-03-01"],
    "adduser ada": ["--group a --group b", "--password-stdin", "--email ada@example.org", "--admin"],
    "analyse run a b": [
        *("--box-size 50.5", "--access survey", "--replace", "--work folder"),
        *("--particles last", "--fof all", "--superclusters none", "--bdm 3,5-8"),
    ],
    "backup file.zip": ["--replace"],
    "demo": ["--host 0.0.0.0", "--port 0"],
    "drop run.t": [],
    "excerpt run new --box -20 0 0 30 50 50.5": ["--access public", "--whole a --whole b"],
    "housekeeping": [],
    "ingest run.t a b": [
        *("--box-size 50.5", "--not-periodic", "--curve libhilbert", "--curve gadget2", "--shards a,b"),
        *("--snapnum 3", "--snapnum-from-names", "--strip-prefixes", "--format csv", "--part PartType0"),
        *("--column mass=M --column host=", "--ids-restart", "--across-gaps", "--renumber", "--sample 0.1"),
        *("--access survey", "--append", "--replace", "--dry-run", "--delimiter ;", "--decimal ,"),
        *("--encoding latin-1", "--header-line 2", "--text-columns a,b", "--null-values none,NA"),
    ],
    "init folder": [],
    "jobs": ["--abort 0123"],
    "limits": [
        *("group:survey", "--sync-seconds 1", "--async-seconds 1", "--jobs-at-once 1", "--requests-per-minute 1"),
        *("--results-mb 1", "--mydb-mb 1", "--clear"),
    ],
    "publish run.toml": ["--dry-run", "--replace"],
    "query 'SELECT 1'": ["--format csv", "-o a", "--output a", "--lang ADQL", "--lang PostgreSQL", "--maxrec 1"],
    "restore file.zip": ["--check"],
    "serve": ["--host 0.0.0.0", "--port 0", "--role web --role worker --role housekeeping"],
    "tables": [],
    "token ada": ["--label laptop", "--revoke"],
    "users": ["ada --approve", "ada --close", "ada --join a --join b", "ada --leave a", "ada --password-stdin"],
}
SETTINGS = """
title = "Our simulations"
public_url = "https://example.org/archive"
proxies = 1
database_url = "postgresql:///cosmotap"
reader_url = "postgresql://reader@/cosmotap"
replica_urls = ["postgresql:///replica"]
shard_urls = { east = "postgresql:///east" }
redis_url = "redis+socket:///redis.sock"
results_url = "elsewhere"
s3_endpoint = "https://example.org"
s3_region = "north"
s3_access_key = "key"
s3_secret_key = "secret"
log_format = "json"
metrics_token = "token"
secret_key = "secret"
registration = "closed"
mail_url = "smtp+starttls://user:password@example.org:587"
mail_from = "archive@example.org"
memory_mb = 16
sync_seconds = 0.5
async_seconds = 0.5
max_rows = 0
results_mb = 0.5
mydb_mb = 0.5
retention_days = 0.5
query_temp_mb = 1
query_slots = 2
upload_mb = 0.5
upload_seconds = 0.5
upload_networks = ["10.1.0.0/16"]
send_seconds = 0.5
heartbeat_seconds = 1.5
web_processes = 1
workers = 1
"""
DESCRIPTION = """
name = "pinned_keys"
title = "A box"
description = "Synthetic"
authors = ["Nobody"]
licence = "CC0-1.0"
citation = "Nobody (2030)"
doi = "10.5555/12345678"
synthetic = true
access = "registered"
public_on = 2999-01-01
folder = "."
box_size = 100.0
length_unit = "Mpc/h"
particle_mass = 1e10
snapshots = [{ snapnum = 1, aexp = 0.5 }, { snapnum = 2, zred = 0.0 }]

[cosmology]
hubble = 0.7
omega_matter = 0.3
omega_lambda = 0.7
omega_baryon = 0.05
sigma8 = 0.8
spectral_index = 0.96

[tables.halos]
files = ["halos_*.csv"]
description = "Haloes"
access = "registered"
public_on = 2999-01-01
format = "csv"
box_size = 100.0
periodic = true
curve = "gadget2"
snapnum_from_names = true
strip_prefixes = true
roles = { id = "id", descendant = "d", host = "h", mass = "m", x = "x", y = "y", z = "z" }
ids_restart = true
across_gaps = true
renumber = true
delimiter = ","
decimal = "."
encoding = "utf-8"
header_line = 1
text_columns = ["label"]
null_values = ["none"]
rename = { label = "name" }
shards = []
keep = ["name", "twice"]
indexes = [["snapnum", "name"]]
columns.twice = { expression = "2 * m", unit = "Msun/h", ucd = "phys.mass", description = "Twice", principal = true }

[tables.sky]
files = ["sky.hdf5"]
part = "sources"
snapnum = 2
sample = 1.0
roles = { ra = "ra", dec = "dec" }
foreign_keys = [{ columns = ["snapnum", "id"], table = "halos", target_columns = ["snapnum", "id"], description = "" }]
"""
NAMES = {
    "ingest.analysis.plan": "FINDERS",
    "ingest.finders.base": "Finder",
    "ingest.readers": (
        "READERS Header InputFile Reader Request TextOptions UnknownFormatError open_source read_header register "
        "run_conflict"
    ),
    "ingest.readers.text": "TextReader line_index numeric_layout",
    "tapservice.adql": "LANGUAGES SUPPORT_SQL CompiledQuery QueryWarning Variable compile_query",
    "tapservice.adql.spatial": "geometry periodic periodic_sql planning sky_sql",
    "tapservice.formats.text": (
        "WHITESPACE Layout TextFile TextOptions TextTable find_layout read_delimited read_layouts"
    ),
    "tapservice.formats.writers": "FORMATS Format find_format millennium_error votable_error",
    "tapservice.jobs.visitors": "new_visitor remember_visitor visitor_of",
    "tapservice.metadata": "Column DataType Simulation Table",
    "tapservice.store": "Draft Staging read_rows",
}
FORMATS = (
    "ahf-halos ahf-profiles ahf-mtree-idx ahf-mtree bdm-catshort consistent-trees consistent-trees-hlist csv "
    "whitespace cosmosim-csv millennium-csv gadget4-trees lhalotree-binary lhalotree-hdf5 rockstar-list rockstar-ascii "
    "gadget gadget-hdf5 soap subfind-hdf5 gadget4-groups sublink-hdf5 fits votable ecsv parquet hdf5 velociraptor"
)
READER = """
from ingest.readers import Header, InputFile, register
from ingest.readers.text import TextReader, line_index, numeric_layout
from tapservice.metadata import Simulation


@register
class MyFinder(TextReader):
    name = "my-finder"
    roles = {"id": "n", "mass": "m"}

    def recognises(self, file: InputFile) -> bool:
        return line_index(file, "#MyFinder") is not None

    def header(self, file: InputFile) -> Header:
        run = Simulation("", box_size=self.stated(file, "box="))
        layout = numeric_layout(file, self.find_line(file, "#MyFinder"), ["n", "m", "x", "y", "z"])
        return Header(file.path, self.name, run, detail=layout)
"""


def csv_of(cosmotap, query):
    return cosmotap("query", query, "--format", "csv").stdout.split()


def test_the_command_lists_every_command_and_gives_its_version():
    listed = re.findall(r"^ +(\w+) ", run_cosmotap("--help").stdout, re.MULTILINE)

    assert set(listed) >= {line.split()[0] for line in COMMANDS}
    assert re.match(r"\d+\.\d+", run_cosmotap("--version").stdout)


@pytest.mark.parametrize("line", COMMANDS)
def test_a_command_takes_its_arguments_and_flags(line):
    name, *arguments = shlex.split(line)
    parser = load_command_class(get_commands()[name], name).create_parser("cosmotap", name)

    for flags in ["", *COMMANDS[line]]:
        assert parser.parse_known_args([*arguments, *flags.split()])[1] == []


def test_every_setting_is_read_from_the_file_and_the_environment(tmp_path):
    # Checking a backup reaches for no server.
    check = ("restore", FROZEN / "cd2861e" / "backup.zip", "--check")
    (tmp_path / "cosmotap.toml").write_text(SETTINGS)
    run_cosmotap(*check, home=tmp_path)

    numbers = re.findall(r"^(\w+) = \d", SETTINGS, re.MULTILINE)
    (tmp_path / "cosmotap.toml").write_text(SETTINGS + "no_such_key = 1")
    complaint = run_cosmotap(*check, home=tmp_path, check=False, **dict.fromkeys(numbers, "many")).stderr
    assert "no_such_key" in complaint
    assert [key for key in numbers if f"COSMOTAP_{key.upper()}" not in complaint] == []


def test_a_description_takes_every_key(cosmotap, tmp_path):
    for snapnum, descendant in [(1, 1), (2, -1)]:
        row = {"id": 1, "d": descendant, "h": -1, "m": 1e12, "x": 10, "y": 50, "z": 90, "label": "007"}
        write_csv(tmp_path / f"halos_{snapnum}.csv", **{name: [value] for name, value in row.items()})
    with h5py.File(tmp_path / "sky.hdf5", "w") as file:
        file.create_group("sources").update(id=[1], ra=[10.0], dec=[20.0])
    (tmp_path / "run.toml").write_text(DESCRIPTION)

    cosmotap("publish", tmp_path / "run.toml")

    query = "SELECT name, treeNodeId FROM pinned_keys.halos JOIN pinned_keys.sky USING (snapnum, id) WHERE twice > 1e12"
    assert csv_of(cosmotap, query) == ["name,treeNodeId", "007,100000000"]


@pytest.mark.parametrize("module", NAMES)
def test_a_module_has_its_names(module):
    exec(f"from {module} import {', '.join(NAMES[module].split())}", {})


def test_the_formats_keep_their_names():
    assert set(import_module("ingest.readers").READERS) >= set(FORMATS.split())


def test_another_package_adds_a_format_as_the_manual_showed(cosmotap, tmp_path, monkeypatch):
    (package := tmp_path / "mine-1.dist-info").mkdir()
    (package / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[cosmotap.readers]\nmy-finder = my_reader\n")
    (tmp_path / "my_reader.py").write_text(READER)
    (tmp_path / "found").write_text("#MyFinder box=100\n1 2e12 99.5 4 5\n6 7e12 50 90 10\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)

    cosmotap("ingest", "pinned_reader.halos", tmp_path / "found")

    across_a_face = "SELECT n FROM pinned_reader.halos WHERE sim_in_sphere(x, y, z, 0, 4, 5, 1) = 1"
    assert csv_of(cosmotap, across_a_face) == ["n", "1"]


def test_python_stores_and_reads_a_table_as_the_manual_showed(cosmotap):
    from tapservice import store
    from tapservice.metadata import Column, DataType, Simulation, Table

    simulation = Simulation("pinned_store")
    columns = (Column("haloId", DataType.BIGINT), Column("Mvir", DataType.DOUBLE))
    table = Table(simulation.name, "halos", columns, primary_key=("haloId",))
    batches = [pa.record_batch({"haloId": [1, 2], "Mvir": [1e12, 2e12]})]

    with store.Staging() as staging:
        halos = staging.load(store.Draft(table, batches))
        staging.publish(simulation, [halos], replace=True)

    rows = store.read_rows(halos, ["haloId", "Mvir"])

    assert pa.Table.from_batches(rows.batches).sort_by("haloId").to_pydict() == batches[0].to_pydict()
    with store.Staging() as staging:
        more = store.Draft(table, [pa.record_batch({"haloId": [3], "Mvir": [3e12]})])
        [halos] = staging.publish(simulation, [staging.append(more)], replace=True)
    with store.Staging() as staging:
        staging.publish(simulation, [staging.revise(halos)], replace=True)
    with store.Staging() as staging:
        staging.load(store.Draft(table, batches))
    assert csv_of(cosmotap, "SELECT haloId FROM pinned_store.halos ORDER BY haloId") == ["haloId", "1", "2", "3"]
