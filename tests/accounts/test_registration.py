import re
import socketserver
import threading
from email import message_from_bytes

import pytest
import requests
from django.contrib.auth.models import User

from tests.accounts.people import PASSWORD
from tests.running import Service, free_port


class MailHandler(socketserver.StreamRequestHandler):
    def handle(self):
        self.wfile.write(b"220 ready\r\n")
        for line in self.rfile:
            if line.upper().startswith(b"DATA"):
                self.wfile.write(b"354 go on\r\n")
                self.server.letters.append(message_from_bytes(b"".join(iter(self.rfile.readline, b".\r\n"))))
            self.wfile.write(b"221 bye\r\n" if line.upper().startswith(b"QUIT") else b"250 fine\r\n")


@pytest.fixture(scope="module")
def open_site(database):
    with socketserver.TCPServer(("127.0.0.1", 0), MailHandler) as mail:
        mail.letters, port = [], free_port()
        threading.Thread(target=mail.serve_forever).start()
        settings = {"mail_url": f"smtp://127.0.0.1:{mail.server_address[1]}", "public_url": f"http://127.0.0.1:{port}"}
        try:
            with Service("--role", "web", port=port, registration="open", web_processes=1, **settings) as service:
                service.letters = mail.letters
                yield service
        finally:
            mail.shutdown()


def submit(session, url, headers=None, **fields):
    form = session.get(url)
    token = {"csrfmiddlewaretoken": session.cookies["cosmotap_csrf"]}
    return session.post(form.url, data=fields | token, headers=headers)


def register(service, name):
    fields = {"username": name, "email": f"{name}@example.org", "password1": PASSWORD, "password2": PASSWORD}
    return submit(requests.Session(), f"{service.url}/account/register", **fields)


def signs_in(service, name, password=PASSWORD):
    return requests.get(f"{service.tap}/capabilities", auth=(name, password)).ok


def test_by_default_a_new_account_waits_for_approval(service, cosmotap):
    assert "once the operator has approved" in register(service, "hopeful").text
    assert not signs_in(service, "hopeful")

    cosmotap("users", "hopeful", "--approve")

    assert signs_in(service, "hopeful")


@pytest.mark.parametrize("name", ["a.b", "x<b>", "9lives"])
def test_a_name_that_could_not_be_a_schema_is_refused(service, name):
    assert "a letter followed by" in register(service, name).text
    assert not User.objects.filter(username=name).exists()


def test_open_registration_signs_in_at_once_and_mail_resets_the_password(open_site):
    assert register(open_site, "forgetful").url == f"{open_site.url}/account"
    session = requests.Session()

    submit(
        session,
        f"{open_site.url}/account/reset",
        {"X-Forwarded-Host": "elsewhere.example"},
        email="forgetful@example.org",
    )

    [letter] = open_site.letters
    [link] = re.findall(r"http\S+", letter.get_payload(decode=True).decode())
    assert (letter["To"], link.startswith(f"{open_site.url}/")) == ("forgetful@example.org", True)
    submit(session, link, new_password1="another orbit 42", new_password2="another orbit 42")
    assert signs_in(open_site, "forgetful", "another orbit 42")
    assert not signs_in(open_site, "forgetful")
    assert "has been used" in requests.get(link).text


def test_without_a_mail_server_the_reset_page_says_whom_to_ask(service):
    assert "Ask its operator" in requests.get(f"{service.url}/account/reset").text
