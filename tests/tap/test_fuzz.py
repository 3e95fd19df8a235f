"""Seeded random requests. Set FUZZ_ROUNDS for more, and run pytest with -s to see the counts."""

import os
import random
import re
from collections import Counter

from django.test import Client as Browser
from django.urls import resolve

from tapservice.accounts.models import SavedQuery, Tally
from tapservice.jobs.models import Job, Phase
from tapservice.tap.urls import urlpatterns
from tests.accounts.people import new_person
from tests.citations.releasing import cite, key_of, release_haloes
from tests.running import wait_until
from tests.tap.fuzzing import QUERIES, REQUESTS, Fuzzer, exchange

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "400"))
PRIVATE_TEXT = b"contents of a private file"


def signatures(person):
    (browser := Browser()).force_login(person.user)
    cookies = f"cosmotap_session={browser.cookies['cosmotap_session'].value}; cosmotap_csrf={'t' * 32}"
    return {
        "anonymous": {},
        "token": {"Authorization": f"Bearer {person.token}"},
        "session": {"Cookie": cookies, "X-CSRFToken": "t" * 32},
    }


def test_the_fuzz_knows_every_route():
    paths = (path.replace("KEY", "0" * 32) for _, path, _ in REQUESTS)

    assert {resolve(path).func for path in paths} == {pattern.callback for pattern in urlpatterns}


def test_no_request_fails_the_service_hangs_or_leaves_a_traceback(service, basic, tmp_path):
    (private_file := tmp_path / "private").write_bytes(PRIVATE_TEXT)
    person, chooser = new_person(service), random.Random(int(os.environ.get("FUZZ_SEED", "1")))
    SavedQuery.objects.create(owner=person.user, name="fuzzed", query=QUERIES[3])
    finished = person.client.run(QUERIES[1])
    names = {"JOB": [finished[-32:]], "KEY": [person.client.post(f"{finished}/share").text[-32:]]}
    names["CITED"] = [key_of(cite(person.client, f"SELECT COUNT(*) FROM {release_haloes('fuzzcited')}"))]
    names["NAME"] = ["mydb.fuzzed", "fuzzed", "basic.t"]
    fuzzer, statuses, faults, made = Fuzzer(chooser, signatures(person), private_file), Counter(), [], []
    logged = len(service.log())

    for _ in range(ROUNDS):
        caller = chooser.choice(("anonymous", "token", "token", "session"))
        request = fuzzer.request(caller, {**names, "JOB": [*names["JOB"], *made[-4:]]})
        reply = exchange(service.port, request)
        head = reply.partition(b"\r\n\r\n")[0]
        statuses[status := int(head[9:12] or 0)] += 1
        made += [job for job in re.findall(r"Location: \S+/([0-9a-f]{32})", head.decode("latin-1")) if job not in made]
        if not 200 <= status < 500 or b"\nX-Injected" in head or PRIVATE_TEXT in reply:
            faults.append((request[:600], reply[:300]))

    Tally.objects.all().delete()  # or the wrong passwords would slow other tests' sign-ins
    jobs = Job.objects.filter(pk__in=made)
    wait_until(lambda: not jobs.filter(phase__in=(Phase.QUEUED, Phase.EXECUTING)).exists(), what="the jobs to end")
    print(f"{ROUNDS} requests: {sorted(statuses.items())}; jobs: {Counter(jobs.values_list('phase', flat=True))}")
    log = service.log()[logged:]
    assert re.findall(r"(?s)Traceback.*?\n(?=\d{4}-|$)|\x1b|\nX-Injected", log) == []
    assert not faults
    assert min(statuses[200], statuses[303], statuses[400]) > ROUNDS / 25, "too few requests reach the views"
