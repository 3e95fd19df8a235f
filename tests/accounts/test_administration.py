"""The operator's commands and pages, given bad input."""

import pytest
from django.contrib.auth.models import Group, User

from tapservice.accounts.users import group_named, save_new_user
from tapservice.catalog import registry
from tapservice.errors import CosmotapError
from tests.publishing import publish


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("adduser", "halfmade", "--email", "a" * 300), "valid email"),
        (("adduser", "halfmade", "--group", "halfmade\udcff"), "not valid utf-8"),
        (("limits", "group:halfmade", "--jobs-at-once", 0), "at least 1"),
    ],
)
def test_a_refused_command_says_why_and_makes_nothing(cosmotap, arguments, words):
    assert words in cosmotap(*arguments, check=False).stderr
    assert not User.objects.filter(username="halfmade").exists()
    assert not Group.objects.filter(name="halfmade").exists()


def test_of_two_users_who_passed_the_form_with_one_name_only_the_first_is_saved(database):
    first, second = User(username="twin", password="!"), User(username="TWIN", password="!")
    save_new_user(first)

    with pytest.raises(CosmotapError, match="is taken"):
        save_new_user(second)


def test_the_admin_refuses_a_group_that_differs_from_another_only_in_case(admin):
    group_named("observers")

    assert b"of this name already" in admin.post("/admin/auth/group/add/", {"name": "Observers"}).content


def test_the_admins_form_keeps_an_access_whose_group_was_deleted(admin):
    publish("orphaned.t", {"x": [1]}, access="disbanded")
    group_named("disbanded").delete()

    page = admin.get(f"/admin/catalog/tablerecord/{registry.table_record('orphaned', 't').pk}/change/")

    assert b'<option value="disbanded" selected>' in page.content
