import base64

import pytest
import requests
from django.core.exceptions import ValidationError
from django.test import RequestFactory

from tapservice.accounts import passwords
from tapservice.accounts.models import ApiToken
from tapservice.errors import TooManyError
from tests.accounts.people import PASSWORD


def basic_header(name, secret, encoding="utf-8"):
    return "Basic " + base64.b64encode(f"{name}:{secret}".encode(encoding)).decode()


def capabilities(service, authorization=None, method="GET", **headers):
    return requests.request(method, f"{service.tap}/capabilities", headers={"Authorization": authorization, **headers})


def test_every_way_that_clients_sign_in_names_the_user(service, person):
    ada = person(password=PASSWORD)
    headers = [
        basic_header(ada.name, PASSWORD),
        basic_header(ada.name.upper(), PASSWORD, "latin-1"),
        basic_header("anything", ada.token),
        f"Bearer {ada.token}",
        f"Token {ada.token}",
    ]

    assert {capabilities(service, header).headers["X-VO-Authenticated"] for header in headers} == {ada.name}


@pytest.mark.parametrize("method", ["GET", "HEAD"])
def test_capabilities_offer_topcat_an_optional_sign_in(service, method):
    reply = capabilities(service, method=method)

    assert reply.status_code == 200
    assert reply.headers["WWW-Authenticate"].startswith('Basic realm="')
    assert "X-VO-Authenticated" not in reply.headers


@pytest.mark.parametrize("header", ["Bearer nonsense", "Basic !", "Basic é", "Digest x", basic_header("no\0body", "x")])
def test_wrong_credentials_get_a_challenge_and_never_anonymous_access(service, header):
    reply = capabilities(service, header)

    assert reply.status_code == 401
    assert reply.headers["WWW-Authenticate"].startswith("Basic ")


def test_the_commands_make_an_account_and_a_token_that_is_stored_hashed_and_can_be_revoked(service, cosmotap):
    cosmotap("adduser", "grace", "--group", "navy", "--password-stdin", input=f"{PASSWORD}\n")
    [token] = cosmotap("token", "grace", "--label", "laptop").stdout.splitlines()

    assert capabilities(service, f"Bearer {token}").headers["X-VO-Authenticated"] == "grace"
    assert token[3:] not in str(list(ApiToken.objects.values()))
    assert "is taken" in cosmotap("adduser", "Grace", check=False).stderr

    cosmotap("token", "grace", "--label", "laptop", "--revoke")
    assert capabilities(service, f"Bearer {token}").status_code == 401
    assert capabilities(service, basic_header("grace", PASSWORD)).ok

    assert "navy" in cosmotap("users", "grace", "--close").stdout
    assert capabilities(service, basic_header("grace", PASSWORD)).status_code == 401


def test_a_password_is_hashed_once_for_many_requests_until_it_changes(person, monkeypatch):
    user, hashed = person(password=PASSWORD).user, []
    check = type(user).check_password
    monkeypatch.setattr(type(user), "check_password", lambda *arguments: hashed.append(1) or check(*arguments))

    assert {passwords.user_with_password(user.username, PASSWORD, "one") for _ in range(20)} == {user}
    assert len(hashed) == 1

    user.set_password("another")
    user.save()
    assert passwords.user_with_password(user.username, PASSWORD, "one") is None


def test_repeated_failures_slow_the_guesser_down_but_not_the_owner_elsewhere(person):
    name = person(password=PASSWORD).name
    for guess in range(5):
        assert passwords.user_with_password(name, str(guess), "guesser") is None

    with pytest.raises(TooManyError, match="Try again in"):
        passwords.user_with_password(name, PASSWORD, "guesser")
    assert passwords.user_with_password(name, PASSWORD, "owner").username == name


def test_a_guesser_gains_nothing_by_respelling_the_name_or_by_another_address_of_one_network(person):
    name, backend = person(password=PASSWORD).name, passwords.Backend()
    guesses = [RequestFactory().get("/", REMOTE_ADDR=f"2001:db8::{number}") for number in range(6)]
    for respelt in (f"{name}\0", name.replace("s", "\N{LATIN SMALL LETTER LONG S}")):
        assert passwords.user_with_password(respelt, PASSWORD, "respeller") is None

    assert {backend.authenticate(request, name, "guess") for request in guesses[:5]} == {None}
    with pytest.raises(ValidationError, match="Try again in"):
        backend.authenticate(guesses[5], name, PASSWORD)


@pytest.mark.parametrize("marks", [{"Sec-Fetch-Site": "cross-site"}, {"Origin": "http://elsewhere.example"}])
def test_another_site_can_use_a_token_but_not_a_password_that_the_browser_remembers(service, person, marks):
    ada = person()

    assert capabilities(service, basic_header(ada.name, ada.token), **marks).status_code == 403
    assert capabilities(service, f"Bearer {ada.token}", **marks).headers["X-VO-Authenticated"] == ada.name


def test_a_browsers_session_reaches_tap_only_from_our_own_pages(service, person):
    ada, browser = person(password=PASSWORD), requests.Session()
    browser.get(f"{service.url}/account/sign-in")
    form = {"username": ada.name, "password": PASSWORD, "csrfmiddlewaretoken": browser.cookies["cosmotap_csrf"]}
    browser.post(f"{service.url}/account/sign-in", data=form)
    url, save = f"{service.tap}/sync", {"LANG": "ADQL", "QUERY": "SELECT id INTO mydb.driven FROM basic.t"}
    token = {"X-CSRFToken": browser.cookies["cosmotap_csrf"]}

    assert browser.post(url, data=save).status_code == 403
    assert browser.post(url, data=save, headers={**token, "Origin": "http://elsewhere.example"}).status_code == 403
    assert browser.get(url, params=save).status_code == 403
    assert browser.get(url, params=save, headers={"Sec-Fetch-Site": "cross-site"}).status_code == 401
    assert browser.post(f"{service.url}/mydb", data={"do": "drop", "name": "x"}).status_code == 403
    assert not ada.user.tables.exists()
    assert browser.post(url, data=save, headers=token).ok
    assert ada.user.tables.count() == 1
