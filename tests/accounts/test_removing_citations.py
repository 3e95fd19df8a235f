from tests.accounts.people import new_person
from tests.citations.releasing import cite, key_of, release_haloes, rerun


def test_the_operator_finds_a_citation_by_its_maker_and_removes_it(service, admin):
    person = new_person(service)
    key = key_of(cite(person.client, f"SELECT MAX(id) FROM {release_haloes('abused')} -- an advertisement"))
    rerun(person.client, key)
    pages = "/admin/citations/citation"

    assert key.encode() in admin.get(f"{pages}/?q={person.name}").content
    assert b"an advertisement" in admin.get(f"{pages}/{key}/change/").content
    admin.post(f"{pages}/{key}/delete/", {"post": "yes"})

    assert person.client.get(f"{service.url}/cite/{key}").status_code == 404
