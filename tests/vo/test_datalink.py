"""DataLink leads from a halo's id to its data, for bare requests, pyvo and STILTS."""

import csv
import html
import io
import re
import subprocess
from pathlib import Path

import pytest
import pyvo
from astropy.io import votable
from django.test import RequestFactory

from tapservice import store
from tapservice.catalog.access import OPERATOR
from tapservice.catalog.visible import catalog_for
from tapservice.engine.execution import plan_query
from tapservice.metadata import ForeignKey, Simulation, TableKind, Tree
from tapservice.vo.links import datalink
from tapservice.vo.links.halo_data import data_of
from tapservice.web.explore import queries, tables
from tapservice.web.explore.halo.counterparts import find_haloes
from tests.accounts.people import new_person
from tests.client import Client, statuses, table_of
from tests.publishing import publish
from tests.vo.linked_run import COUNT, FIRST, main_branch, particles_of, publish_run

HALOES = {"kind": TableKind.HALOES, "roles": {"id": "id", "mass": "mass"}}
RESTARTING = {"id": [0, 1, 0, 1, 2], "snapnum": [7, 7, 8, 8, 8], "mass": [70.0, 71.0, 80.0, 81.0, 82.0]}
RESTARTING |= {"host": [-1, 0, -1, -1, 1]}


@pytest.fixture(scope="module")
def client(service):
    publish_run("chain", "postgres")
    publish_run("chainfiles", "parquet", particle_access="chainmail")
    roles = {"id": "id", "mass": "mass", "snapshot": "snapnum", "host": "host"}
    simulation = Simulation("chainodd")
    layout = {"roles": roles, "primary_key": ("snapnum", "id"), "snapshot_views": True}
    publish("chainodd.restarting", RESTARTING, None, simulation, kind=TableKind.HALOES, **layout)
    publish("chainodd.named", {"id": ["a"], "mass": [1.0]}, None, simulation, primary_key=("id",), **HALOES)
    long = {"simulation": Simulation("chainlong"), "primary_key": ("id",), "stored_in": "postgres"}
    publish("chainlong.haloes", {"id": [1], "mass": [1.0]}, **long, **HALOES)
    long |= {"primary_key": (), "stored_in": "parquet", "foreign_keys": (ForeignKey(("id",), "haloes", ("id",)),)}
    described = {"r": {"ucd": "phys.size.radius"}, "rho": {"ucd": "phys.density"}}
    publish("chainlong.shells", {"id": [1], "r": [1.0], "rho": [1.0]}, described, kind=TableKind.PROFILES, **long)
    with Client(service.tap) as session:
        session.headers["User-Agent"] = "a bare client"
        yield session


@pytest.fixture(scope="module")
def member(service):
    return new_person(service, "chainmail")


@pytest.fixture
def ask(service, client):
    def links(*ids, path="", client=client, **parameters):
        table = table_of(client.get(f"{service.url}/datalink{path}", params={"ID": ids, **parameters}))
        return [dict(zip(table.colnames, row, strict=True)) for row in table]

    return links


def by_kind(links):
    return {link["local_semantics"]: link for link in links}


def fetched(session, link, column):
    return table_of(session.get(link["access_url"]))[column].tolist()


@pytest.mark.parametrize("run", ["chain", "chainfiles"])
def test_a_halo_leads_to_its_row_page_tree_profile_members_and_subhaloes(ask, member, run):
    session = member.client

    links = by_kind(ask(f"{run}/groups/{FIRST + 1}", client=session))

    assert list(links) == ["row", "page", "main-branch", "tree", "profile", "particles", "subhaloes"]
    assert [each["semantics"] for each in links.values()][:3] == ["#this", "#preview", "#auxiliary"]
    assert fetched(session, links["row"], "groupId") == [FIRST + 1]
    assert f"Halo {FIRST + 1}" in session.get(links["page"]["access_url"]).text
    assert fetched(session, links["main-branch"], "treeNodeId") == main_branch(FIRST + 1) == [10, 11, 12]
    assert fetched(session, links["tree"], "treeNodeId") == [10, 11, 12, 13]
    assert fetched(session, links["profile"], "rho") == [9, 4, 1]
    assert sorted(fetched(session, links["particles"], "particleId")) == particles_of(FIRST + 1)
    assert fetched(session, links["subhaloes"], "groupId") == list(range(FIRST + COUNT - 10, FIRST + COUNT))
    for link in links.values():
        assert session.get(link["access_url"]).headers["Content-Type"].startswith(link["content_type"])


def test_a_halo_without_members_gets_its_sphere_across_the_corner_of_the_box(ask, client):
    link = by_kind(ask(f"chain/groups/{FIRST}"))["particles"]

    assert sorted(fetched(client, link, "particleId")) == particles_of(FIRST) != []
    assert "within its rvir" in link["description"]
    assert "Synthetic" in link["description"]


@pytest.mark.parametrize("run", ["chain", "chainfiles"])
def test_a_batch_gives_each_halo_the_links_that_it_has_alone(ask, member, run):
    ids = [f"{run}/groups/{FIRST + each}" for each in (129, 1, 0, 2, 500)] + [
        f"{run}/trees/{each}" for each in (11, 10)
    ]

    def shown(*ids):
        return [(each["ID"], each["access_url"], each["error_message"]) for each in ask(*ids, client=member.client)]

    assert shown(*ids, ids[1]) == [link for id in ids for link in shown(id)]
    assert list(by_kind(ask(ids[0], client=member.client))) == ["row", "page", "particles"]


def test_the_number_of_queries_does_not_grow_with_the_batch(client):
    catalog = catalog_for(OPERATOR)

    def count(size):
        planned = []
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(queries, "plan_query", lambda *given: planned.append(given) or plan_query(*given))
            wanted = [(FIRST + each, None) for each in range(size)]
            data_of(find_haloes(catalog, catalog.table("chainfiles", "groups"), wanted))
        return len(planned)

    assert 0 < count(100) == count(2)


def test_a_halo_outside_the_trees_is_matched_by_position_and_one_without_a_radius_gets_a_cube(ask, client):
    simulation, place = Simulation("chainnear", box_size=10.0), {axis: axis for axis in "xyz"}
    box = {"box_size": 10.0, "curve": "libhilbert", "simulation": simulation}
    keyed = {"kind": TableKind.HALOES, "roles": HALOES["roles"] | place, "primary_key": ("id",), **box}
    haloes = {"id": [1, 2], "mass": [1.0, 1.0], "r": [1.0, None], **{axis: [2.0, 7.0] for axis in "xyz"}}
    publish("chainnear.haloes", haloes, {name: {"unit": "Mpc"} for name in "rxyz"}, radius="r", **keyed)
    node = dict(zip(Tree().columns, ([5], [5], [-1], [-1], [-1], [5], [5]), strict=True))
    node |= {"id": [9], "mass": [1.5], **{axis: [2.1] for axis in "xyz"}}
    publish("chainnear.trees", node, tree=Tree(), **keyed)
    dots = {"x": [7.2, 7.3], "y": [7.2, 7.0], "z": [6.8, 7.0]}
    publish("chainnear.dots", dots, kind=TableKind.PARTICLES, roles=place, **box)

    first, second = by_kind(ask("chainnear/haloes/1")), by_kind(ask("chainnear/haloes/2"))

    assert fetched(client, first["main-branch"], "treeNodeId") == [5]
    assert "in no tree of its own" in first["main-branch"]["description"]
    assert list(second) == ["row", "page", "particles"]
    assert fetched(client, second["particles"], "x") == [7.2]


def test_a_table_that_is_too_large_to_search_gives_a_fault_and_spoils_no_other(client, monkeypatch):
    monkeypatch.setattr(queries, "MOST_SCANNED_ROWS", 0)
    request = RequestFactory().get("/datalink", {"ID": [f"chainfiles/groups/{FIRST}", "chain/trees/13"]})

    text = datalink.links(request).content.decode()

    assert text.count("Fault") == text.count("FatalFault: chainfiles.groups is too large") == 1
    assert "main-branch</TD>" in text


@pytest.mark.parametrize("bound", [(tables, "_SMALL_TABLE"), (queries, "MOST_SCANNED_ROWS")], ids=["index", "files"])
def test_a_link_that_only_a_long_scan_could_find_leaves_a_fault_in_its_place(client, monkeypatch, bound):
    def links():
        request = RequestFactory().get("/datalink", {"ID": "chainlong/haloes/1", "RESPONSEFORMAT": "csv"})
        rows = csv.DictReader(io.StringIO(datalink.links(request).content.decode()))
        return [each["local_semantics"] or each["error_message"] for each in rows]

    assert links() == ["row", "page", "profile"]
    monkeypatch.setattr(*bound, 0)

    row, page, fault = links()
    assert (row, page) == ("row", "page")
    assert fault.startswith("FatalFault: Links may be missing, since chainlong.shells is too large")


def test_a_withdrawn_release_gives_its_reason(service, client, ask):
    store.release("chainlong", "old")
    store.withdraw("chainlong_old", "Too <few>.")

    [link] = ask("chainlong_old/haloes/1")
    cone = client.get(f"{service.url}/scs/chainlong_old/haloes?RA=0&DEC=0&SR=1")

    assert re.fullmatch(
        r"NotFoundFault: The release chainlong_old was withdrawn on .*: Too <few>\.", link["error_message"]
    )
    assert (cone.status_code, "Too &lt;few&gt;." in cone.text) == (410, True)


def test_a_table_that_the_caller_may_not_see_has_no_link(ask):
    links = ask(f"chainfiles/groups/{FIRST + 1}")

    assert "tree" in by_kind(links)
    assert "particles" not in str(links)


def test_a_hidden_table_gets_the_fault_of_a_missing_one(ask):
    hidden, missing = ask("chainfiles/particles/1", "chainfiles/particlez/1")

    assert hidden["error_message"].startswith("NotFoundFault: ")
    assert hidden["error_message"] == missing["error_message"].replace("particlez", "particles")


@pytest.mark.parametrize(
    ("id", "fault"),
    [
        ("chain/groups/-1", "NotFoundFault: .* -1 means that there is none"),
        (f"chain/groups/{FIRST - 1}", f"NotFoundFault: chain.groups has no halo {FIRST - 1}"),
        (f"chain/groups/{FIRST}?snapnum=1", "NotFoundFault: .* in snapshot 1"),
        ("chain/trees1/10", "NotFoundFault: "),
        ("chain/groups/", "UsageFault: .* empty"),
        ("chain/groups/9.007199254740993E15", "UsageFault: .* whole number"),
        (f"chain/groups/{2**63}", "UsageFault: .* 64 bits"),
        ("chain/groups/1 OR 1=1", "UsageFault: .* whole number"),
        ("chain/particles/1", "UsageFault: .* no links"),
        ("TAP_SCHEMA/tables/1", "UsageFault: .* no links"),
        ("chainodd/named/a", "UsageFault: .* whole numbers"),
        ("chainodd/restarting/1", r"UsageFault: .* \?snapnum=8"),
        ("chainodd/restarting/1?snapnum=x", "UsageFault: .* snapshot's number"),
        ("<é> & \"'", "UsageFault: .* SIMULATION/TABLE/ID"),
    ],
)
def test_a_bad_id_gets_one_row_with_its_fault_and_spoils_no_other(ask, id, fault):
    bad, *others = ask(id, "CHAIN/Trees/13")

    assert (bad["ID"], bad["access_url"], bad["semantics"]) == (id, "", "#this")
    assert re.match(fault, bad["error_message"])
    assert {(each["ID"], each["error_message"]) for each in others} == {("CHAIN/Trees/13", "")}


def test_a_saved_table_says_where_its_links_are(ask, member):
    member.client.sync("SELECT * INTO mydb.mine FROM chain.groups").raise_for_status()

    [link] = ask(f"mydb/mine/{FIRST}", client=member.client)

    assert link["error_message"].startswith("UsageFault: A saved table")


def test_ids_that_restart_are_found_in_their_own_snapshot(ask, client):
    def masses(links, kind="row"):
        return [mass for link in links if link["local_semantics"] == kind for mass in fetched(client, link, "mass")]

    paired = ask("0", "1", "2", path="/chainodd/restarting", SNAPNUM=[8, 7, 7])

    assert masses(ask("chainodd/restarting/1?snapnum=7", "chainodd/restarting8/1")) == [71, 81]
    assert masses(paired) == [80, 71]
    assert masses(paired, "subhaloes") == []
    assert masses(ask("0", "1", path="/chainodd/restarting", SNAPNUM=7), "subhaloes") == [71]


@pytest.mark.parametrize("parameters", ["ID=0&ID=0&SNAPNUM=7&SNAPNUM=8", "ID=0&SNAPNUM=7&SNAPNUM=8", "FORMAT=gif"])
def test_a_request_that_cannot_be_answered_is_a_usage_fault(service, client, parameters):
    reply = client.get(f"{service.url}/datalink/chainodd/restarting?{parameters}")

    assert (reply.status_code, statuses(reply)) == (400, ["ERROR"])
    assert ">UsageFault: " in reply.text


def test_a_node_in_a_snapshot_view_leads_to_its_whole_branch(ask, client):
    links = by_kind(ask("chain/trees2/10"))

    assert fetched(client, links["main-branch"], "treeNodeId") == [10, 11, 12]
    assert fetched(client, links["profile"], "rho") == [9, 4, 1]


def test_the_links_of_a_release_stay_in_it(ask, client):
    publish_run("chainlive", "parquet")
    store.release("chainlive", "DR1")
    publish("chainlive.trees", {"other": [1]})

    links = by_kind(ask(f"chainlive_dr1/groups/{FIRST + 1}"))

    assert {name for link in links.values() for name in re.findall(r"chainlive\w*", str(link))} <= {
        "chainlive_dr1",
        "chainlive_DR1",
    }
    assert fetched(client, links["main-branch"], "treeNodeId") == main_branch(FIRST + 1)
    assert "main-branch" not in by_kind(ask(f"chainlive/groups/{FIRST + 1}"))


@pytest.mark.parametrize(("count", "expected"), [(0, ["OK"]), (100, ["OK"]), (5000, ["OK", "OVERFLOW"])])
def test_a_hundred_ids_are_answered_and_more_are_an_overflow(service, client, count, expected):
    ids = [str(FIRST + each) for each in range(count)]

    reply = client.post(f"{service.url}/datalink/chain/groups", data={"id": ids})

    assert statuses(reply) == expected
    assert list(dict.fromkeys(table_of(reply)["ID"].tolist())) == ids[:100]


@pytest.mark.parametrize(
    ("format", "media_type", "serialization"),
    [
        (None, "application/x-votable+xml;content=datalink", "TABLEDATA"),
        ("application/x-votable+xml; content=datalink", "application/x-votable+xml;content=datalink", "TABLEDATA"),
        ("text/xml", "text/xml", "TABLEDATA"),
        ("votable/b2", "application/x-votable+xml;content=datalink", "BINARY2"),
    ],
)
def test_a_votable_says_that_it_holds_links(service, client, format, media_type, serialization):
    reply = client.get(f"{service.url}/datalink", params={"ID": "chain/trees/13", "RESPONSEFORMAT": format})

    infos = {each.name: each.value for each in votable.parse(io.BytesIO(reply.content)).resources[0].infos}
    assert reply.headers["Content-Type"] == media_type
    assert f"<{serialization}>" in reply.text
    assert infos["standardID"] == "ivo://ivoa.net/std/DataLink#links-1.1"


def test_links_come_as_csv_too(service, client, ask):
    reply = client.get(f"{service.url}/datalink?ID=chain/trees/13&RESPONSEFORMAT=csv")

    urls = [row["access_url"] for row in csv.DictReader(io.StringIO(reply.text))]
    assert urls == [link["access_url"] for link in ask("chain/trees/13")]


def test_datalinklint_finds_nothing(service, client, stilts):
    url = f"{service.url}/datalink?ID=chain/groups/{FIRST + 1}&ID=chain/groups/-1"

    report = subprocess.run(
        [stilts, "datalinklint", f"votable={url}"], capture_output=True, text=True, check=True
    ).stdout

    assert re.search("Errors: 0; Warnings: 0;.* Failures: 0", report), report


@pytest.mark.parametrize("path", [f"chain/groups/{FIRST}", "chainodd/restarting/1?snapnum=7"])
def test_a_page_gives_the_address_of_its_links(service, client, path):
    [url] = re.findall(r'href="([^"]*/datalink\?[^"]*)"', client.get(f"{service.url}/sim/{path}").text)

    links = table_of(client.get(html.unescape(url)))

    assert links[1]["access_url"] == f"{service.url}/sim/{path}"


def column_behind(links, kind, column, session):
    [link] = [each for each in links if each["local_semantics"] == kind]
    return sorted(fetched(session, link, column))


def test_pyvo_goes_from_a_row_to_its_main_branch_and_particles(service, client):
    [row] = pyvo.dal.TAPService(service.tap).run_sync("SELECT TOP 1 mass, groupId FROM chain.groups ORDER BY mass DESC")

    links = row.getdatalink()

    assert column_behind(links, "main-branch", "treeNodeId", client) == main_branch(FIRST)
    assert column_behind(links, "particles", "particleId", client) == particles_of(FIRST)


@pytest.mark.filterwarnings("ignore::pyvo.dal.DALOverflowWarning")
def test_pyvo_goes_through_more_rows_than_a_batch_on_a_restricted_run(service, member):
    adql = (
        f"SELECT groupId FROM chainfiles.groups UNION ALL SELECT groupId FROM chainfiles.groups WHERE groupId = {FIRST}"
    )
    session = member.client

    found = list(pyvo.dal.TAPService(service.tap, session=session).run_sync(adql).iter_datalinks())

    links = {int(each.original_row["groupId"]): each for each in found}
    assert sorted(links) == list(range(FIRST, FIRST + COUNT))
    for id in (FIRST, FIRST + 2, FIRST + 99):
        assert column_behind(links[id], "main-branch", "treeNodeId", session) == main_branch(id)
        assert column_behind(links[id], "particles", "particleId", session) == particles_of(id)


def test_pyvo_tells_apart_the_same_id_in_two_snapshots_or_says_how(service, client):
    result = pyvo.dal.TAPService(service.tap).run_sync("SELECT * FROM chainodd.restarting ORDER BY mass")

    found = result.iter_datalinks(preserve_order=True)

    assert [column_behind(each, "row", "mass", client) for each in found] == [[each] for each in RESTARTING["mass"]]
    with pytest.raises(pyvo.dal.DALQueryError, match="preserve_order=True"):
        list(result.iter_datalinks())


def test_pyvo_signs_in_to_datalink_with_a_password(service, client, member):
    session = pyvo.auth.AuthSession()
    session.credentials.set_password(member.name, member.token)

    tap = pyvo.dal.TAPService(service.tap, session=session)
    [row] = tap.run_sync(f"SELECT groupId FROM chainfiles.groups WHERE groupId = {FIRST}")

    assert column_behind(row.getdatalink(), "particles", "particleId", session) == particles_of(FIRST)
    direct = pyvo.dal.adhoc.DatalinkService(f"{service.url}/datalink", session)
    assert "particles" in direct.run_sync(f"chainfiles/groups/{FIRST}")["local_semantics"]


def test_pyvo_takes_a_missing_halo_for_no_other(service, client):
    asked = "SELECT TOP 1 b.groupId FROM chain.groups AS a LEFT JOIN chain.groups AS b ON b.groupId < -5"
    [row] = pyvo.dal.TAPService(service.tap).run_sync(asked)

    assert [str(each) for each in row.getdatalink()["ID"]] == ["-1"]


def test_the_example_in_the_manual_runs(service, client):
    code, _ = re.findall(r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/links.md").read_text(), re.DOTALL)
    code = code.replace("miniMDR1.FOF", "chain.groups").replace("fofId", "groupId").replace("= 85", "= 2")
    names = {}

    exec(code.replace("http://127.0.0.1:8000", service.url), names)

    assert list(names["branch"]["treeNodeId"]) == main_branch(FIRST)
    assert sorted(names["particles"]["particleId"]) == particles_of(FIRST)
    assert names["lengths"] == {FIRST + each: 3 for each in range(5)}
