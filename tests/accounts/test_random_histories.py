"""After any series of acts, people read just the tables, results and links that a model says were opened to them.

For more histories: ACCESS_SEEDS=200 pytest tests/accounts/test_random_histories.py
"""

import os
import random
import re
from collections import Counter

import pytest
from django.contrib.auth.models import Group

from tests.accounts.access_model import GROUP_NUMBERS, NOBODY, Access, Rows, Run, User
from tests.accounts.operating import FUTURE, PAST, admin_page, browser_of, command
from tests.accounts.people import new_person
from tests.client import Client

FIRST_SEED, USUAL_SEEDS = 7, 2
STEPS = 50
RESULTS_WATCHED = 6


class NothingToPickError(Exception):
    """The act is not possible yet."""


class History:
    """Each act is done to the service and to the model. It returns what the operator was told, if it is theirs."""

    def __init__(self, seed, service, admin, folder):
        self.rng, self.admin, self.folder, self.prefix = random.Random(FIRST_SEED + seed), admin, folder, f"h{seed}"
        self.runs = {f"{self.prefix}{each}": Run() for each in "vw"}
        self.group_names, self.groups, self._numbers = (
            [f"{self.prefix}{each}" for each in "gk"],
            {},
            iter(GROUP_NUMBERS),
        )
        self.people = {User(): new_person(service) for _ in range(2)}
        self.browsers = {user: browser_of(person.user) for user, person in self.people.items()}
        self.anonymous = User(is_anonymous=True)
        self.clients = {user: person.client for user, person in self.people.items()}
        self.clients[self.anonymous] = Client(service.tap)
        self.results, self.open_pages, self.log, self.seen = [], [], [], Counter()

    def pick(self, options):
        if not (options := list(options)):
            raise NothingToPickError
        return self.rng.choice(options)

    def command(self, *words):
        self.log.append(words)
        return command(*words)

    def some_who(self, existing=False):
        """Return a word for an access, and what the model calls it."""
        word = self.pick(["public", "registered", *(self.groups if existing else self.group_names)])
        return word, self.group(word) if word in self.group_names else word

    def group(self, name):
        if name not in self.groups:
            self.groups[name] = next(self._numbers)
        return self.groups[name]

    def some_place(self):
        """Return a published name, its run, and its table or None."""
        return self.pick(
            (f"{name}.{table}" if table else name, run, table)
            for name, run in self.runs.items()
            if run.exists
            for table in (None, *run.tables)
        )

    def ingest(self):
        (name, run), table = self.pick(self.runs.items()), self.pick("abc")
        options = [self.pick(["--replace", "--append"])] if table in run.tables else []
        word, who = self.some_who() if self.rng.random() < 0.4 else (None, None)
        (file := self.folder / f"{len(self.log)}.csv").write_text(f"n\n{len(self.log)}\n")
        run.load(table, who, appends="--append" in options)
        return self.command("ingest", f"{name}.{table}", file, *options, *(["--access", word] if word else []))

    def access(self):
        (name, run, table), (word, who), date = (
            self.some_place(),
            self.some_who(),
            self.pick([None] * 4 + [PAST, FUTURE]),
        )
        run.set_by_command(table, Access(who, date)) if table else run.set_all(Access(who, date))
        return self.command("access", name, word, *(["--public-on", date] if date else []))

    def release(self):
        name, run = self.pick((name, run) for name, run in self.runs.items() if run.tables)
        run.release(label := f"r{len(self.log)}")
        return self.command("release", name, label)

    def drop(self):
        name, run, table = self.some_place()
        for each in [table] if table else list(run.tables):
            run.drop(each)
        run.exists = bool(table)
        self.open_pages.clear()
        return self.command("drop", name)

    def save_in_admin(self):
        (name, run, table), form, changes = self.some_place(), {}, {}
        if self.rng.random() < 0.5:
            form["access"], changes["who"] = self.some_who(existing=True)
        if self.rng.random() < 0.4:
            changes["date"] = self.pick([None, PAST, FUTURE, FUTURE])
            form["public_on"] = changes["date"] or ""
        before = run.tables[table].access if table else run.access
        changes = {key: value for key, value in changes.items() if getattr(before, key) != value}
        run.set_in_admin(table, before._replace(**changes)) if table else run.save_in_admin(**changes)
        self.log.append(("admin", name, form))
        self.open_pages.append(page := admin_page(self.admin, name))
        return page.save(**form)

    def save_an_old_page(self):
        self.log.append("save an old page")
        return self.pick(self.open_pages).save()

    def join_or_leave(self):
        (user, person), name = self.pick(self.people.items()), self.pick(self.group_names)
        user.groups ^= {self.group(name)}
        return self.command("users", person.name, "--join" if self.groups[name] in user.groups else "--leave", name)

    def delete_group(self):
        name, number = self.pick(self.groups.items())
        self.log.append(("delete group", name))
        assert self.admin.post(f"/admin/auth/group/{Group.objects.get(name=name).pk}/delete/", {"post": "yes"}).url
        del self.groups[name]
        for user in self.people:
            user.groups.discard(number)
        for run in self.runs.values():
            for table, access in run.accesses().items():
                run.set(table, access._replace(who=f"deleted {name}") if access.who == number else access)
            for rows in run.released.values():
                if rows.access.who == number:
                    rows.access = rows.access._replace(who=f"deleted {name}")
            if run.access.who == number:
                run.access = run.access._replace(who=f"deleted {name}")
        self.open_pages.clear()
        return ""

    def on_mydb(self, user, **form):
        self.log.append((self.people[user].name, form))
        assert self.browsers[user].post("/mydb", form).status_code == 302

    def share(self):
        user, name = self.pick(self.people), self.pick("tu")
        if name not in user.tables:
            assert self.clients[user].sync(f"SELECT TOP 1 1 AS n INTO mydb.{name} FROM TAP_SCHEMA.schemas").ok
            user.tables[name] = Rows(Access(NOBODY))
            user.own.append(user.tables[name])
        group = self.pick(["", *[each for each, number in self.groups.items() if number in user.groups] * 2])
        user.tables[name].access = Access(self.groups.get(group, NOBODY))
        self.on_mydb(user, do="share", name=name, group=group)

    def rename_or_drop_own(self):
        user = self.pick(each for each in self.people if each.tables)
        rows = user.tables.pop(name := self.pick(user.tables))
        if (other := "t" if name == "u" else "u") in user.tables or self.rng.random() < 0.5:
            return self.on_mydb(user, do="drop", name=name)
        user.tables[other] = rows
        return self.on_mydb(user, do="rename", name=name, new_name=other)

    def run_job(self):
        user = self.pick(self.clients)
        name, rows = self.pick((name, rows) for name, rows in self.tables(user).items() if rows and user.reads(rows))
        job = self.clients[user].run(f"SELECT * FROM {name}")
        self.log.append(("job", job, name))
        self.results.append((user, rows, job, self.clients[user].post(f"{job}/share").text))
        if len(self.results) > RESULTS_WATCHED:
            self.results.pop(self.rng.randrange(RESULTS_WATCHED))

    def tables(self, viewer):
        """Return every name that the viewer might try, with the rows behind it if there are any."""
        found = {f"{name}.{table}": run.tables.get(table) for name, run in self.runs.items() for table in "abc"}
        for name, run in self.runs.items():
            found |= {f"{name}_{label}.{table}": rows for (label, table), rows in run.released.items()}
        for user, person in self.people.items():
            schema = "mydb" if user is viewer else f"mydb_{person.name}"
            found |= {f"{schema}.{table}": user.tables.get(table) for table in "tu"}
        return found

    def step(self):
        acts = {
            **{self.ingest: 5, self.access: 3, self.drop: 3, self.save_in_admin: 3, self.save_an_old_page: 1},
            **{self.join_or_leave: 3, self.delete_group: 1, self.share: 3, self.rename_or_drop_own: 2, self.run_job: 5},
            self.release: 2,
        }
        [act] = self.rng.choices(list(acts), list(acts.values()))
        hidden = {user: self.hidden_from(user) for user in self.clients}
        try:
            told = act()
        except NothingToPickError:
            return
        for user, client in self.clients.items():
            readable = {name for name, rows in self.tables(user).items() if rows and user.reads(rows)}
            assert self.listed(client) & self.tables(user).keys() == readable
            tried = self.pick(self.tables(user))
            assert client.sync(f"SELECT * FROM {tried}").ok == (tried in readable)
            if told is not None:
                assert readable & hidden[user] <= {*re.findall(r"[\w.]+", " ".join(re.findall("This opens.*", told)))}
        for user, rows, job, link in self.results:
            self.seen[is_open := user.keeps_result_of(rows)] += 1
            replies = self.clients[user].result(job), self.clients[self.anonymous].get(link)
            assert [each.status_code for each in replies] == [200 if is_open else 403] * 2, job

    def hidden_from(self, user):
        """Return the names that are closed to the user, be they published or dropped."""
        names = {name for name, rows in self.tables(user).items() if rows and not user.reads(rows)}
        kept = ((f"{name}.{table}", each) for name, run in self.runs.items() for table, each in run.kept.items())
        return names | {name for name, access in kept if not user.reads(Rows(access))}

    def listed(self, client):
        return set(client.sync("SELECT table_name FROM TAP_SCHEMA.tables", FORMAT="csv").text.split())


@pytest.mark.parametrize("seed", range(int(os.environ.get("ACCESS_SEEDS", USUAL_SEEDS))))
def test_people_read_what_was_opened_to_them_and_nothing_else(seed, service, admin, tmp_path):
    history = History(seed, service, admin, tmp_path)
    try:
        for _ in range(STEPS):
            history.step()
    finally:
        print(*history.log, sep="\n")
    assert seed >= USUAL_SEEDS or min(history.seen[True], history.seen[False]) > 10, "both open and closed results"
    assert seed >= USUAL_SEEDS or any(run.released for run in history.runs.values())
