"""Tests an account, from signing in to dropping a table, and the operator's admin."""

import csv

from playwright.sync_api import expect

from tapservice.catalog import registry
from tests.accounts.people import PASSWORD, new_person
from tests.publishing import publish
from tests.service_fixtures import ENDLESS
from tests.web.browsing import accessibility_faults, query_path


def sign_in(page, person):
    page.goto("/account/sign-in")
    page.get_by_label("Username").fill(person.name)
    page.get_by_label("Password").fill(PASSWORD)
    page.get_by_role("button", name="Sign in").click()
    expect(page.get_by_role("heading", name=person.name)).to_be_visible()


def run(page, adql):
    page.goto(query_path(adql))
    page.get_by_role("button", name="Run").click()


def test_a_user_queries_a_restricted_table_saves_joins_downloads_and_drops(page, service, tmp_path):
    publish("members.t", {"id": [1, 2, 3], "v": [10, 20, 30]}, access="registered")
    sign_in(page, ada := new_person(service, "friends", password=PASSWORD))
    (tmp_path / "labels.csv").write_text("id,label\n3,<b>three</b>\n")
    page.on("dialog", lambda dialog: dialog.accept())

    page.goto(query_path("SELECT id INTO mydb.picked FROM members.t WHERE v > 15"))
    page.wait_for_load_state("networkidle")
    assert not ada.user.tables.exists(), "a link must not write"
    page.get_by_role("button", name="Run").click()
    expect(page.get_by_role("cell", name="mydb.picked")).to_be_visible()
    page.goto("/mydb")
    page.get_by_label("File:").set_input_files(tmp_path / "labels.csv")
    page.get_by_role("button", name="Upload").click()
    assert accessibility_faults(page) == []
    run(page, "SELECT v, label FROM mydb.picked JOIN members.t USING (id) JOIN mydb.labels USING (id)")
    expect(page.get_by_role("cell", name="<b>three</b>")).to_be_visible()
    page.get_by_text("Download", exact=True).click()
    with page.expect_download() as download:
        page.get_by_role("button", name="CSV", exact=True).click()
    assert list(csv.reader(download.value.path().read_text().splitlines())) == [["v", "label"], ["30", "<b>three</b>"]]

    page.goto("/mydb")
    page.get_by_role("row", name="mydb.picked").get_by_role("button", name="Drop").click()
    expect(page.get_by_text("picked is dropped")).to_be_visible()
    assert [record.name for record in ada.user.tables.all()] == ["labels"]


def test_a_user_saves_a_query_and_a_result_and_manages_tokens(page, service, basic):
    sign_in(page, ada := new_person(service, password=PASSWORD))
    page.get_by_role("button", name="Make a token").click()
    ada.client.headers["Authorization"] = f"Bearer {page.locator('#token').inner_text()}"
    assert accessibility_faults(page) == []
    ada.client.run("SELECT id, m FROM basic.t")

    page.goto("/jobs")
    page.get_by_role("link", name="Save as a table").click()
    page.locator("#job-table").fill("kept")
    page.get_by_role("button", name="Save the result").click()
    expect(page.get_by_text("Saved mydb.kept. Rows: 3.")).to_be_visible()
    assert ada.user.tables.get().table().column("m").unit == "solMass/'littleh'"

    derived = "SET @twice = 2 * @k; SET @rows = (SELECT COUNT(*) FROM basic.t)"
    page.goto(query_path(f"DECLARE @k int = 1; {derived}; SELECT 111 * @twice + @rows AS v, LOG(1)", lang="PostgreSQL"))
    page.get_by_role("button", name="Save query").click()
    expect(page.get_by_role("alert")).to_contain_text("Write LOG10")
    page.get_by_label("Name").fill("times")
    page.get_by_role("button", name="Save").click()
    assert accessibility_faults(page) == []
    assert ada.client.get(page.locator(".snippet pre").inner_text() + "&@k=2").text.split()[1].startswith("447,")
    page.get_by_label("@k").fill("7")
    page.get_by_role("button", name="Run").click()
    expect(page.get_by_role("cell", name="1557")).to_be_visible()


def test_the_operator_sets_access_and_aborts_a_job_in_the_admin(page, service, client):
    publish("managed.t", {"x": [1]})
    sign_in(page, new_person(service, password=PASSWORD, is_staff=True, is_superuser=True))
    client.wait_for(job := client.start(ENDLESS), "EXECUTING")

    page.goto(f"/admin/catalog/simulationrecord/{registry.simulation_record('managed').pk}/change/")
    page.get_by_label("Access").select_option("registered")
    page.get_by_role("button", name="Save", exact=True).click()
    page.goto("/admin/jobs/job/")
    page.locator(f"input[value='{job[-32:]}']").check()
    page.locator("select[name=action]").select_option("abort")
    page.get_by_role("button", name="Go").click()
    for path in (
        "auth/user/",
        "auth/user/add/",
        "auth/group/add/",
        "accounts/allowance/add/",
        f"jobs/job/{job[-32:]}/",
    ):
        assert page.goto(f"/admin/{path}").ok

    assert not client.sync("SELECT x FROM managed.t").ok
    assert client.phase(job) == "ABORTED"
