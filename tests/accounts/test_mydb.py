import io
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlencode

import numpy as np
import pytest
import pyvo
from astropy.table import Table

from tapservice.accounts import mydb
from tapservice.accounts.callers import job_caller
from tapservice.metadata import Simulation
from tests.accounts.people import PASSWORD
from tests.client import error_of, rows_of, table_of
from tests.publishing import publish

SAVE = "SELECT id, x, y, z INTO mydb.centres FROM club.points WHERE id < 3"
JOIN = (
    "SELECT COUNT(*) AS n FROM mydb.centres AS c JOIN club.points AS p "
    "ON sim_in_sphere(p.x, p.y, p.z, c.x, c.y, c.z, 20) = 1"
)
DEFINITION = b"""<vosi:table xmlns:vosi="http://www.ivoa.net/xml/VOSITables/v1.0"><name>notes</name>
<column><name>id</name><dataType>long</dataType></column>
<column><name>mass</name><unit>kg</unit><description>How heavy</description><dataType>double</dataType></column>
<column><name>label</name><dataType arraysize="*">char</dataType></column></vosi:table>"""


@pytest.fixture(scope="module")
def neighbours(database):
    """Publish points for registered users, and return how many pairs JOIN must find."""
    points = np.random.default_rng(3).uniform(0, 100, (2000, 3))
    points[0] = 1
    data = {"id": np.arange(len(points)), **dict(zip("xyz", points.T, strict=True))}
    described = {axis: {"unit": "Mpc/'littleh'", "description": f"Along {axis}"} for axis in "xyz"}
    layout = {"roles": {name: name for name in data}, "box_size": 100.0, "curve": "libhilbert"}
    publish("club.points", data, described, Simulation("club"), access="registered", **layout)
    offsets = (points[:3, None] - points + 50) % 100 - 50
    return int((np.linalg.norm(offsets, axis=2) <= 20).sum())


def test_pyvo_signs_in_saves_joins_downloads_and_drops(service, person, neighbours):
    session = pyvo.auth.AuthSession()
    session.credentials.set_password(person(password=PASSWORD).name, PASSWORD)
    tap = pyvo.dal.TAPService(service.tap, session=session)
    pyvo.utils.prototype.activate_features("cadc-tb-upload")

    assert tap.run_async(SAVE).to_table()["row_count"].tolist() == [3]
    assert tap.search(JOIN)["n"][0] == neighbours
    saved = tap.search("SELECT * FROM mydb.centres").to_table()
    assert saved.colnames == ["id", "x", "y", "z"]
    assert (saved["x"].description, "littleh" in str(saved["x"].unit)) == ("Along x", True)
    tap.remove_table("mydb.centres")
    with pytest.raises(pyvo.dal.DALQueryError, match="centres"):
        tap.search(JOIN)


def test_wget_does_the_same_with_a_name_and_password(service, person, neighbours):
    ada, program = person(), shutil.which("wget") or pytest.skip("wget is not installed")

    def wget(path, *options):
        command = [program, "-qO-", f"--http-user={ada.name}", f"--http-password={ada.token}", *options]
        return subprocess.run([*command, service.url + path], capture_output=True, text=True, check=True).stdout

    def ask(sql):
        return wget(f"/MyDB?{urlencode({'action': 'doQuery', 'SQL': sql})}").splitlines()[-2]

    assert ask(SAVE) == "mydb.centres,3"
    assert ask(JOIN) == str(neighbours)
    wget("/tap/tables/mydb.centres", "--method=DELETE")
    assert not ada.user.tables.exists()


def test_pyvo_creates_loads_and_indexes_a_table(service, person):
    tap = pyvo.dal.TAPService(service.tap, session=person().client)
    pyvo.utils.prototype.activate_features("cadc-tb-upload")
    Table({"id": [4], "mass": [0.5], "label": ["d"]}).write(fits := io.BytesIO(), format="fits")

    tap.create_table("mydb.notes", io.BytesIO(DEFINITION))
    tap.load_table("mydb.notes", io.BytesIO(b"id\tmass\tlabel\n9007199254740993\t0.1\t007\n2\t\t1e5\n"))
    tap.load_table("mydb.notes", io.BytesIO(b'label,id,mass\n"a,b",3,2\n'), format="csv")
    tap.load_table("mydb.notes", io.BytesIO(fits.getvalue()), format="FITSTable")
    tap.create_index("mydb.notes", "id", unique=True)
    tap.create_index("mydb.notes", "MASS")
    with pytest.raises(Exception, match="more than one row"):
        tap.load_table("mydb.notes", io.BytesIO(b"id\tmass\tlabel\n2\t1\tx\n"))

    notes = tap.search("SELECT * FROM mydb.notes").to_table()
    assert notes["id"].tolist() == [2**53 + 1, 2, 3, 4]
    assert notes["mass"].tolist() == [0.1, None, 2, 0.5]
    assert notes["label"].tolist() == ["007", "1e5", "a,b", "d"]
    assert (notes["mass"].unit, notes["mass"].description) == ("kg", "How heavy")
    assert ["indexed" in column.flags for column in tap.tables["mydb.notes"].columns] == [True, True, False]


@pytest.mark.parametrize("columns", ["id, x, y, z", "*"])
def test_a_saved_table_keeps_its_box(person, neighbours, columns):
    client = person().client
    client.sync(f"SELECT {columns} INTO mydb.copy FROM club.points")

    assert rows_of(
        client.sync(JOIN.replace("mydb.centres", "mydb.copy").replace("club.points", "mydb.copy") + " WHERE c.id < 3")
    ) == [(neighbours,)]


def test_columns_of_one_name_are_saved_apart(person):
    client = person().client
    client.sync(
        "SELECT a.id, b.id, a.n + 1, a.n + 2 INTO mydb.t FROM basic.t a JOIN basic.t b ON b.id = 3 WHERE a.id = 1"
    )

    assert rows_of(client.sync("SELECT * FROM mydb.t")) == [(1, 3, 11, 12)]


def test_an_existing_table_is_never_overwritten_and_maxrec_does_not_cut_a_new_one(person):
    client = person().client
    client.sync("SELECT id INTO mydb.t FROM basic.t ORDER BY id DESC", MAXREC=1)

    assert "exists already" in error_of(client.sync("SELECT n INTO mydb.T FROM basic.t"))
    assert rows_of(client.sync("SELECT * FROM mydb.t")) == [(3,), (2,), (1,)]


def test_two_users_tables_of_one_name_never_meet(person):
    def work(value, client):
        for _ in range(4):
            client.sync(f"SELECT {value} AS v INTO mydb.t FROM basic.t")
            assert rows_of(client.sync("SELECT DISTINCT v FROM mydb.t")) == [(value,)]
            assert client.delete(f"{client.tap}/tables/mydb.t").ok

    with ThreadPoolExecutor() as pool:
        list(pool.map(work, range(3), [person().client for _ in range(3)]))


def test_a_write_stops_at_the_quota_and_leaves_the_tables_as_they_were(person):
    ada = person().limit(mydb_mb=1)
    ada.client.sync("SELECT id INTO mydb.small FROM basic.t")
    endless = "SELECT a.id INTO mydb.huge FROM basic.million AS a, basic.million AS b"

    message = error_of(ada.client.sync(endless))
    appended = ada.client.post(f"{ada.client.tap}/load/small", data="id\n" + "7\n" * 200_000)

    assert "of 1.0 MB. Drop some" in message
    assert "quota" in appended.text
    assert [record.table().row_count for record in ada.user.tables.all()] == [3]


def test_parallel_writes_cannot_together_pass_the_quota(person):
    ada = person().limit(mydb_mb=3)

    def save(name):
        return ada.client.sync(f"SELECT TOP 40000 * INTO mydb.{name} FROM basic.million").ok

    with ThreadPoolExecutor() as pool:
        assert sorted(pool.map(save, "abcd")) == [False, False, False, True]
    assert 1.5e6 < mydb.used_bytes(ada.user.pk) <= 3e6


def test_a_table_can_be_renamed_and_shared_with_a_group_for_reading_only(person):
    ada, friend, stranger = person("readers"), person("readers"), person()
    ada.client.sync("SELECT id INTO mydb.draft FROM basic.t")
    owner, shared = job_caller(ada.user.pk, ""), f"SELECT * FROM mydb_{ada.name}.final"
    mydb.rename(owner, "draft", "final")
    assert not friend.client.sync(shared).ok

    mydb.share(owner, "final", "readers")

    assert len(table_of(friend.client.sync(shared))) == len(table_of(ada.client.sync("SELECT * FROM mydb.final"))) == 3
    assert not stranger.client.sync(shared).ok
    for name in ("mydb.final", f"mydb_{ada.name}.final"):
        assert not friend.client.delete(f"{friend.client.tap}/tables/{name}").ok
    mydb.share(owner, "final", "")
    assert not friend.client.sync(shared).ok


def test_descriptions_count_towards_the_quota(person):
    client = person().limit(mydb_mb=1).client

    reply = client.put(f"{client.tap}/tables/wordy", data=DEFINITION.replace(b"How heavy", b"word " * 300_000))

    assert "quota" in reply.text


def test_a_load_with_an_impossible_delimiter_names_the_parameter(person):
    client = person().client
    client.sync("SELECT id INTO mydb.t FROM basic.t")

    assert "the parameter DELIMITER is" in client.post(f"{client.tap}/load/t?DELIMITER=%00", data="id\n1\n").text
