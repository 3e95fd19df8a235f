"""Checks that a job can be cited, or says why not and what to write instead."""

from collections.abc import Sequence
from dataclasses import dataclass

from tapservice.accounts.callers import Caller
from tapservice.adql import bind_query
from tapservice.adql.repeating.obstacles import obstacles
from tapservice.adql.repeating.releases import for_newest_releases
from tapservice.adql.repeating.rounding import tolerances
from tapservice.citations.results import check_size
from tapservice.errors import CosmotapError, ForbiddenError, QueryError
from tapservice.jobs.lookup import result_of
from tapservice.jobs.models import Job, JobKind, Phase
from tapservice.jobs.request import QueryRequest, read_request
from tapservice.jobs.results import StoredResult

_MOST_REASONS = 10
_UPLOAD = (
    "An upload is not kept, so nobody else could run the query. Write its values into the query, as in "
    "WHERE id IN (1, 2, 3), or ask the operator to load the table and release it."
)
_RUN_AGAIN = "Run the query again, and cite the new job."


class NotCitableError(CosmotapError):
    def __init__(self, reasons: Sequence[str], rewritten: str = "") -> None:
        self.reasons, self.rewritten = reasons[:_MOST_REASONS], rewritten
        suggestion = ["", "This is the query on the newest release:", rewritten] if rewritten else []
        super().__init__("\n".join(["The job cannot be cited.", *self.reasons, *suggestion]))


@dataclass(frozen=True)
class Candidate:
    job: Job
    stored: StoredResult
    language: str
    releases: list[str]
    identities: list[int]
    tolerances: list[float]


def check_job(job: Job, caller: Caller) -> Candidate:
    """Everything is checked but the rows themselves, which are not read."""
    request, stored = _finished_query(job, caller)
    catalog = caller.catalog()
    try:
        bound = bind_query(job.query, catalog, language=request.language)
    except QueryError as error:
        raise NotCitableError([_UPLOAD if request.uploads else f"The query no longer runs. {error}"]) from None
    if bound.script.is_explained:
        raise NotCitableError(["EXPLAIN gives a plan, which may change. Run the query without it."])
    if bound.script.into:
        raise NotCitableError(["With INTO, the result is only the name of your table. Run the query without it."])
    reasons = [_cut(request, stored)] if stored.overflowed else []
    reasons += map(str, obstacles(bound, None if stored.overflowed else stored.row_count))
    if not (reasons or bound.simulations):
        reasons = ["The query uses no release. Query the tables of one, which its simulation's page lists."]
    if reasons:
        raise NotCitableError(reasons, for_newest_releases(bound))
    identities = {identity for table in bound.script.tables for identity in table.identities}
    made = [found.release.made for name in bound.simulations if (found := catalog.simulation(name)) and found.release]
    if not identities.issubset(stored.identities or ()) or max(made) > (job.started or job.created):
        raise NotCitableError([f"The names in the query meant other data when the job ran. {_RUN_AGAIN}"])
    check_size(values=stored.row_count * len(stored.columns))
    return Candidate(job, stored, request.language, list(bound.simulations), sorted(identities), tolerances(bound))


def _finished_query(job: Job, caller: Caller) -> tuple[QueryRequest, StoredResult]:
    if job.owner_id is None or job.owner_id != caller.viewer.user_id:
        raise ForbiddenError(f"Only a job that you ran while signed in can be cited. {_RUN_AGAIN}")
    if job.kind != JobKind.QUERY:
        raise NotCitableError(["It built an index, and ran no query."])
    if job.phase != Phase.COMPLETED:
        raise NotCitableError([f"It is {job.phase}, and must be COMPLETED.", *filter(None, [job.error])])
    return read_request(job.parameters), result_of(job)


def _cut(request: QueryRequest, stored: StoredResult) -> str:
    cause = f"The result was cut at {stored.row_count:,} rows"
    remedy = "narrow the query, or choose its rows with TOP and ORDER BY."
    if request.max_rows == stored.row_count:
        return f"{cause} by MAXREC. Run it without MAXREC, {remedy}"
    return f"{cause}, the most that this service sends. To have all of it, {remedy}"
