"""Makes the citation of a job, or finds the one that its query and rows have already."""

import hashlib
import json
import math

from django.contrib.auth.models import User
from django.db import transaction

from tapservice import __version__
from tapservice.accounts import rate_limits
from tapservice.accounts.callers import Caller
from tapservice.catalog.models import to_json
from tapservice.citations.eligibility import Candidate, check_job
from tapservice.citations.fingerprints import Fingerprint, to_bytes
from tapservice.citations.models import Citation
from tapservice.citations.results import cited_fingerprint, fingerprint_of
from tapservice.citations.verdicts import compare
from tapservice.errors import LimitError, TooManyError
from tapservice.jobs.models import Job

MAX_CITATIONS = 500  # of one user
MAX_PER_HOUR = 100
_MOST_COMPARED = 5  # earlier citations of one query with other rows


def cite_job(job: Job, caller: Caller) -> Citation:
    candidate = check_job(job, caller)
    if (count := rate_limits.add(f"citations {caller.key}", 3600)).events > MAX_PER_HOUR:
        wait = math.ceil(count.until_reset)
        raise TooManyError(f"You may cite {MAX_PER_HOUR} jobs an hour. Try again in {wait} s.", wait)
    rows = fingerprint_of(job, candidate.stored, candidate.tolerances)
    subject = [job.query.strip(), candidate.language, candidate.identities]
    digest = hashlib.sha256(json.dumps(subject).encode()).hexdigest()
    earlier = Citation.objects.filter(digest=digest).order_by("created")[:_MOST_COMPARED]
    with transaction.atomic():
        user = User.objects.select_for_update(no_key=True).get(pk=job.owner_id or 0)  # a second click waits here
        citation = next((each for each in earlier if _has_rows(each, rows)), None)
        if not citation and user.citations.count() >= MAX_CITATIONS:
            raise LimitError(f"You have cited {MAX_CITATIONS} queries, which is the limit. Ask the operator.")
        citation = citation or _create(candidate, digest, rows)
        citation.citers.add(user)
    return citation


def _has_rows(citation: Citation, rows: Fingerprint) -> bool:
    cited = cited_fingerprint(citation)
    is_comparable = (cited.rounding and cited.rounding.tolerances) == (rows.rounding and rows.rounding.tolerances)
    return is_comparable and compare(cited, rows).is_same


def _create(candidate: Candidate, digest: str, rows: Fingerprint) -> Citation:
    fields = {
        "created": candidate.job.started,
        "query": candidate.job.query.strip(),
        "language": candidate.language,
        "software": __version__,
        "releases": candidate.releases,
        "identities": candidate.identities,
        "columns": [to_json(each.unstored) for each in rows.columns],
        "row_count": rows.row_count,
        "rounding": rows.rounding and to_json(rows.rounding),
        "rows": None if rows.rows is None else to_bytes(rows.rows),
    }
    return Citation.objects.get_or_create(digest=digest, checksum=rows.checksum, defaults=fields)[0]
