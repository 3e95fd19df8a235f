"""What an operator does, in this process: commands, and pages as a browser would submit them."""

import html
import io
import re
from html.parser import HTMLParser

from django.core.management import call_command
from django.test import Client

from tapservice.catalog import registry

PAST, FUTURE = "2020-01-01", "2999-01-01"


def command(*arguments):
    """Run a command, and return what it printed."""
    call_command(*map(str, arguments), stdout=(printed := io.StringIO()))
    return printed.getvalue()


def browser_of(user):
    (browser := Client()).force_login(user)
    return browser


class Page(HTMLParser):
    """An open page of the admin, with the values that its form would send."""

    def __init__(self, browser, path):
        super().__init__()
        self._browser, self._path, self._select = browser, path, None
        self.values = {}
        self.text = browser.get(path).content.decode()
        self.feed(self.text)

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        if tag == "input" and "name" in given and given.get("type") != "submit":
            if given.get("type") != "checkbox" or "checked" in given:
                self.values.setdefault(given["name"], []).append(given.get("value", "on" * ("checked" in given)))
        elif tag == "select":
            self._select = given
            self.values[given["name"]] = []
        elif tag == "option":
            chosen = self.values[self._select["name"]]
            if "multiple" in self._select:
                chosen += [given["value"]] * ("selected" in given)
            elif "selected" in given or not chosen:
                chosen[:] = [given["value"]]

    def save(self, **changes):
        """Press Save, and return the messages."""
        reply = self._browser.post(self._path, self.values | changes, follow=True)
        assert reply.redirect_chain, re.findall(r'class="errorlist.*', reply.content.decode())
        return messages_in(reply)


def messages_in(reply):
    return html.unescape(
        "\n".join(re.findall(r'<li class="(?:success|info|warning|error)">(.*)', reply.content.decode()))
    )


def admin_page(browser, name):
    """Open the page of SIM or SIM.TABLE."""
    record = registry.table_record(*name.split(".")) if "." in name else registry.simulation_record(name)
    return Page(browser, f"/admin/catalog/{record._meta.model_name}/{record.pk}/change/")
