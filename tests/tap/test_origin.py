"""Every result says where it came from, in each format that has metadata."""

import io
import json
import random
import subprocess
from datetime import UTC, date, datetime, timedelta

import h5py
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits, votable
from astropy.io.votable.dataorigin import extract_data_origin
from astropy.table import Table as AstropyTable
from astropy.table.meta import get_header_from_yaml

from tapservice import __version__, store
from tapservice.catalog.access import OPERATOR
from tapservice.catalog.granting import access_records, grant_named, set_grants
from tapservice.catalog.visible import catalog_for
from tapservice.formats.rows import Result
from tapservice.formats.writers import find_format
from tapservice.jobs.models import Job
from tapservice.metadata import Column, DataType, Simulation
from tapservice.metadata.origin import DataOrigin, SimulationOrigin
from tests.accounts.people import new_person
from tests.client import Client, infos, rows_of
from tests.publishing import publish

AUTHORS = ("Test Åuthor, A. <&> 宇宙 🌌", 'Test "Second" O\'Author')
REFERENCE = "Test Author (2020), J. Synth. \\& Tests, 1, 1.\n" + "A long acknowledgement, é. " * 12 + "A&"
SOURCED = Simulation(
    "sourced",
    authors=AUTHORS,
    licence="CC-BY-4.0",
    citation=REFERENCE,
    doi="10.5072/sourced",
    created=date(2019, 5, 1),
    published=date(2020, 2, 3),
    hubble=0.7,
    omega_matter=0.3,
    omega_lambda=0.7,
    synthetic=True,
)
ROWS = {"id": [1, 2], "snapnum": [1, 2]}
SNAPSHOTS = {"roles": {"snapshot": "snapnum"}, "snapshot_views": True}
AXES = {axis: axis for axis in "xyz"}
ADQL = "SELECT id FROM sourced.t ORDER BY id"


@pytest.fixture(scope="module")
def client(service):
    publish("sourced.t", ROWS, simulation=SOURCED, **SNAPSHOTS)
    publish("sourced.points", {axis: [1.0] for axis in "xyz"}, None, SOURCED, roles=AXES, box_size=10.0)
    store.release("sourced", "DR1", doi="10.5072/sourced.dr1")
    publish("sequestered.t", ROWS, simulation=Simulation("sequestered", authors=("Test Insider",)), access="registered")
    with Client(service.tap) as session:
        yield session


def origin_of(content):
    return extract_data_origin(votable.parse(io.BytesIO(content), verify="ignore"))


def stated(name):
    table = catalog_for(OPERATOR).table(*name.split("."))
    return f"{name} version {table.version}" + (f" checksum {table.checksum}" if table.checksum else "")


def read_tables(reply):
    assert reply.ok, reply.text
    return [each.is_derived_from for each in origin_of(reply.content).origin]


@pytest.mark.parametrize("format", ["votable", "votable/td"])
def test_astropy_reads_the_origin_of_a_votable(service, client, format):
    adql = "DECLARE @least INT = {}\nSELECT id FROM sourced.t WHERE id >= @least"

    reply = client.sync(adql.format(1), FORMAT=format, RUNID="mine", **{"@least": 2})

    asked, [dataset] = (origin := origin_of(reply.content)).query, origin.origin
    assert asked.query == adql.format(2)
    assert abs(datetime.fromisoformat(asked.request_date) - datetime.now(UTC)) < timedelta(minutes=10)
    assert (asked.service_protocol, asked.server_software) == ("ivo://ivoa.net/std/TAP", f"cosmotap/{__version__}")
    assert asked.service_ivoid is asked.publisher is dataset.data_ivoid is dataset.resource_version is None
    assert rows_of(client.get(asked.request)) == [(2,)]
    assert "mine" not in reply.text
    assert (dataset.creator, dataset.citation, dataset.article) == (list(AUTHORS), ["10.5072/sourced"], [REFERENCE])
    assert (dataset.rights, dataset.rights_uri) == (["CC-BY-4.0"], ["https://creativecommons.org/licenses/by/4.0/"])
    assert (dataset.original_date, dataset.publication_date) == (["2019-05-01"], ["2020-02-03"])
    assert dataset.reference_url == [f"{service.url}/sim/sourced"]
    assert dataset.is_derived_from == [stated("sourced.t")]


def test_each_of_several_simulations_has_items_of_its_own(client):
    reply = client.sync("SELECT a.id FROM sourced.t AS a JOIN sourced_DR1.t AS b ON a.id = b.id")

    found = {
        each.get_votable_element().name: (each.citation, each.resource_version, each.is_derived_from)
        for each in origin_of(reply.content).origin
    }
    assert found == {
        "sourced": (["10.5072/sourced"], None, [stated("sourced.t")]),
        "sourced_DR1": (["10.5072/sourced.dr1"], ["DR1"], [stated("sourced_DR1.t")]),
    }
    assert sorted(rows_of(reply)) == [(1,), (2,)]


@pytest.mark.parametrize(
    ("adql", "expected"),
    [
        ("SELECT a.id FROM sourced.t1 AS a, sourced.t2 AS b", lambda: [[stated("sourced.t")]]),
        ("SELECT * FROM sourced.redshifts", lambda: [["sourced.redshifts"]]),
        ("SELECT sim_age('sourced', n) FROM sim_series(0, 1)", lambda: [None]),
        ("SELECT * FROM sim_neighbours(sourced.points, sourced.points, 1)", lambda: [[stated("sourced.points")]]),
        ("SELECT TOP 1 table_name FROM TAP_SCHEMA.tables", list),
    ],
)
def test_a_simulation_is_credited_however_it_is_consulted(client, adql, expected):
    assert read_tables(client.sync(adql, MAXREC=0)) == expected()


def test_a_saved_table_credits_its_simulation_only_if_that_is_public(service, client):
    member = new_person(service).client
    for name in "sourced", "sequestered":
        assert len(read_tables(member.sync(f"SELECT id INTO mydb.from_{name[:3]} FROM {name}.t"))) == 1

    [[saved]] = read_tables(member.sync("SELECT * FROM mydb.from_sou"))
    shared = client.get(member.post(f"{member.run('SELECT * FROM mydb.from_seq')}/share").text)

    assert saved.startswith("mydb.from_sou version ")
    assert len(rows_of(shared)) == 2
    assert "sequestered" not in shared.text
    assert "Insider" not in shared.text


def _from_fits(content):
    with fits.open(io.BytesIO(content)) as file:
        file.verify("exception")
        cards = {key: text for key, text in file[1].header.items() if key.startswith("DATA_ORIGIN SIM1 ")}
    items = {key.split()[-1]: text.encode().decode("unicode_escape") for key, text in cards.items()}
    return items | {"creator": [items[key] for key in items if key.startswith("creator")]}


def _from_hdf5(content):
    with h5py.File(io.BytesIO(content)) as file:
        return json.loads(file["result"].attrs["data_origin"])["simulations"][0]


def _from_schema(read):
    return lambda content: json.loads(read(pa.BufferReader(content)).schema.metadata[b"data_origin"])["simulations"][0]


def _from_astropy(format):
    def read(content):
        source = content.decode() if format == "ascii.ecsv" else io.BytesIO(content)
        source = h5py.File(source) if format == "hdf5" else source
        return AstropyTable.read(source, format=format).meta["data_origin"]["simulations"][0]

    return read


def _from_astropys_parquet_header(content):
    """astropy needs pandas to read the rows."""
    lines = pq.read_schema(pa.BufferReader(content)).metadata[b"table_meta_yaml"].decode().splitlines()
    return get_header_from_yaml(lines)["meta"]["data_origin"]["simulations"][0]


READERS = [
    ("fits", _from_fits),
    ("ecsv", _from_astropy("ascii.ecsv")),
    ("parquet", _from_astropys_parquet_header),
    ("parquet", _from_schema(pq.read_table)),
    ("arrow", _from_schema(pa.ipc.open_file)),
    ("arrows", _from_schema(pa.ipc.open_stream)),
    ("hdf5", _from_hdf5),
    ("hdf5", _from_astropy("hdf5")),
    ("json", lambda content: json.loads(content)["data_origin"]["simulations"][0]),
]


@pytest.mark.parametrize(("format", "read"), READERS)
def test_other_formats_carry_the_credits_intact(client, format, read):
    found = read(client.sync(ADQL, FORMAT=format).content)

    assert (found["creator"], found["citation"], found["article"]) == (list(AUTHORS), "10.5072/sourced", REFERENCE)


@pytest.mark.parametrize(("format", "read"), READERS)
def test_any_text_survives_in_the_origin(format, read):
    pieces = [*" &'\"\\\n\t#:,/=é🌌\u2028\x85\x7f", "\\x41", "a" * 31]
    generator = random.Random(5)
    texts = ["x" + "".join(generator.choices(pieces, k=generator.randrange(40))) for _ in range(60)]
    origin = DataOrigin("2020-01-01T00:00:00Z", "test", simulations=(SimulationOrigin("s", tuple(texts)),))
    result = Result((Column("n", DataType.BIGINT),), [pa.record_batch([[1]], ["n"])], origin=origin)

    assert read(b"".join(find_format(format).write(result)))["creator"] == texts


def test_csv_stays_bare(client):
    assert client.sync(ADQL, FORMAT="csv").text == "id\n1\n2\n"


@pytest.mark.parametrize("format", ["votable", "fits", "ecsv", "parquet", "arrow"])
def test_a_file_with_an_origin_can_be_uploaded_again(client, format):
    content = client.sync("SELECT id FROM sourced.t UNION SELECT id FROM sourced_DR1.t", FORMAT=format).content

    again = client.sync("SELECT * FROM TAP_UPLOAD.u ORDER BY id", files={"f": content}, UPLOAD="u,param:f")

    assert rows_of(again) == [(1,), (2,)]
    assert origin_of(again.content).query.request is None


def test_stilts_shows_the_origin_among_a_tables_parameters(client, stilts, tmp_path):
    for format in "votable", "fits", "ecsv":
        (tmp_path / format).write_bytes(client.sync(ADQL, FORMAT=format).content)
    inputs = [f"{key}{n}={each}" for n, each in enumerate(("votable", "fits", "ecsv"), 1) for key in ("in", "ifmt")]

    done = subprocess.run(
        [stilts, "tcatn", "nin=3", *inputs, "omode=meta"], cwd=tmp_path, capture_output=True, text=True
    )

    assert (done.returncode, done.stderr) == (0, "")
    assert "10.5072/sourced" in done.stdout


def test_stilts_shows_the_origin_of_each_of_several_simulations(client, stilts):
    reply = client.sync("SELECT a.id FROM sourced.t AS a JOIN sourced_DR1.t AS b ON a.id = b.id")

    done = subprocess.run(
        [stilts, "tpipe", "in=-", "ifmt=votable", "omode=meta"], input=reply.content, capture_output=True
    )

    live, released = sorted(line for line in done.stdout.decode().splitlines() if "simulation: " in line)
    assert "citation: 10.5072/sourced;" in live
    assert "citation: 10.5072/sourced.dr1;" in released


def test_astropy_reads_the_whole_query_from_fits(client):
    adql = "SELECT 'a'/* a comment */ AS a, '/' AS b FROM sourced.t -- &"

    header = fits.getheader(io.BytesIO(client.sync(adql, FORMAT="fits").content), 1)

    assert header["QUERY"].encode().decode("unicode_escape") == adql


def test_a_job_keeps_the_origin_that_it_had_when_it_ran(service, client):
    publish("resourced.t", ROWS, simulation=Simulation("resourced", authors=("Test First",)))
    before, job = stated("resourced.t"), client.run("SELECT id FROM resourced.t")
    stored = client.result(job)

    publish("resourced.t", {"id": [7]}, simulation=Simulation("resourced", authors=("Test Later",)))

    converted, document = client.result(job, FORMAT="votable/td"), client.document(job).find(".//data_origin")
    assert str(origin_of(converted.content)) == str(origin_of(stored.content))
    assert read_tables(converted) == [[before]] != [[stated("resourced.t")]]
    assert [document.findtext(f"dataset/{name}") for name in ("creator", "is_derived_from")] == ["Test First", before]
    assert document.findtext("request_date") == origin_of(stored.content).query.request_date
    assert document.findtext("service_url") == service.tap
    assert (client.result(job).content, client.result(job).headers["ETag"]) == (stored.content, stored.headers["ETag"])

    set_grants((record, grant_named("private")) for record in access_records("resourced"))
    assert "Test First" not in client.get(job).text


def test_a_job_of_an_earlier_version_opens_without_an_origin(client):
    job = client.run(ADQL, FORMAT="csv")
    record = Job.objects.get(pk=job.rpartition("/")[2])
    del record.result["origin"]
    record.save()

    converted = client.result(job, FORMAT="votable")

    assert rows_of(converted) == [(1,), (2,)]
    assert not infos(converted.content, "request_date")
    assert client.document(job).find(".//data_origin") is None


def test_the_host_that_one_client_named_does_not_reach_another(service, client):
    form = {"LANG": "ADQL", "QUERY": ADQL, "PHASE": "RUN"}
    made = client.post(f"{service.tap}/async", form, headers={"Host": "alias.invalid"}, allow_redirects=False)
    client.finish(job := f"{service.tap}/async/{made.headers['Location'].rpartition('/')[2]}")

    own = client.get(f"{job}/results/result", headers={"Host": "alias.invalid"})
    shared = client.get(client.post(f"{job}/share").text)

    assert infos(own.content, "service_url") == [("http://alias.invalid/tap", "")]
    assert "ETag" in own.headers
    assert infos(shared.content, "service_url") == [(service.tap, "")]
    assert "ETag" not in shared.headers
    assert "alias.invalid" not in shared.text + client.get(job).text


def test_a_host_that_is_no_name_leaves_the_urls_out(service, client):
    reply = client.get(f"{service.tap}/sync", params={"LANG": "ADQL", "QUERY": ADQL}, headers={"Host": "a_b"})

    assert rows_of(reply) == [(1,), (2,)]
    assert not infos(reply.content, "service_url")


def test_with_a_registry_only_public_simulations_have_an_identifier(client, cosmotap, tmp_path):
    settings = {"publisher": "Test Institute", "contact_email": "data@example.org", "ivo_authority": "org.example"}
    adql, path = "SELECT a.id FROM sourced.t AS a, sequestered.t AS b", tmp_path / "result.vot"

    cosmotap("query", adql, "-o", path, public_url="https://example.org/sims/", **settings)

    origin = origin_of(path.read_bytes())
    assert (origin.query.publisher, origin.query.contact) == ("Test Institute", "data@example.org")
    assert origin.query.service_ivoid == "ivo://org.example/tap"
    assert {each.reference_url[0]: each.data_ivoid for each in origin.origin} == {
        "https://example.org/sims/sim/sourced": ["ivo://org.example/sim/sourced"],
        "https://example.org/sims/sim/sequestered": None,
    }
