"""Writes jobs as UWS 1.1 documents."""

import math
from collections.abc import Iterable
from datetime import UTC, datetime
from itertools import starmap

from tapservice.jobs.models import Job, Phase
from tapservice.jobs.results import stored_result
from tapservice.metadata.origin import DataOrigin
from tapservice.tap.xml import XSI, Element, element, optional

NAMESPACES = {
    "xmlns:uws": "http://www.ivoa.net/xml/UWS/v1.0",
    "xmlns:xlink": "http://www.w3.org/1999/xlink",
    **XSI,
}
_VERSION = {"version": "1.1"}


def timestamp(time: datetime | None) -> str:
    if time is None:
        return ""
    return time.astimezone(UTC).replace(tzinfo=None).isoformat(timespec="milliseconds") + "Z"


def duration(job: Job) -> str:
    return str(math.ceil(job.duration))


def job_document(job: Job, url: str, owner: str, origin: DataOrigin | None = None) -> Element:
    error = element("uws:errorSummary", {"type": "fatal", "hasDetail": "true"}, element("uws:message", job.error))
    return element(
        "uws:job",
        NAMESPACES,
        _VERSION,
        element("uws:jobId", job.id),
        optional("uws:runId", job.run_id),
        _nillable("uws:ownerId", owner),
        element("uws:phase", job.phase),
        _nillable("uws:quote", ""),
        element("uws:creationTime", timestamp(job.created)),
        _nillable("uws:startTime", timestamp(job.started)),
        _nillable("uws:endTime", timestamp(job.ended)),
        element("uws:executionDuration", duration(job)),
        element("uws:destruction", timestamp(job.destruction)),
        element("uws:parameters", parameters(job)),
        element("uws:results", results(job, url)),
        error if job.phase == Phase.ERROR else None,
        _job_info(job, origin),
    )


def job_list(jobs: Iterable[tuple[str, str, str | None, datetime]], url: str, owner: str) -> Element:
    """List jobs from their id, phase, run id and time of creation."""
    references = (
        element(
            "uws:jobref",
            {"id": job_id, "xlink:href": f"{url}/{job_id}"},
            element("uws:phase", phase),
            optional("uws:runId", run_id or ""),
            _nillable("uws:ownerId", owner),
            element("uws:creationTime", timestamp(created)),
        )
        for job_id, phase, run_id, created in jobs
    )
    return element("uws:jobs", NAMESPACES, _VERSION, references)


def parameters(job: Job) -> list[Element]:
    return [element("uws:parameter", {"id": name}, value) for name, value in job.parameters.items()]


def results(job: Job, url: str) -> Element | None:
    if (stored := stored_result(job)) is None:
        return None
    return element(
        "uws:result",
        {"id": "result", "xlink:type": "simple", "xlink:href": f"{url}/results/result"},
        {"size": str(stored.size_bytes), "mime-type": stored.media_type},
    )


def _nillable(tag: str, text: str) -> Element:
    return element(tag, text or {"xsi:nil": "true"})


def _job_info(job: Job, origin: DataOrigin | None) -> Element | None:
    """Report the progress, and later the row count, overflow, engine, warnings and origin, which CSV cannot carry."""
    if job.phase == Phase.EXECUTING and job.progress:
        return element(
            "uws:jobInfo", element("progress", str(job.progress["fraction"])), element("step", job.progress["step"])
        )
    if (stored := stored_result(job)) is None:
        return None
    return element(
        "uws:jobInfo",
        element("rows", stored.row_count),
        element("status", "OVERFLOW" if stored.overflowed else "OK"),
        optional("engine", stored.engine),
        (element("warning", warning) for warning in stored.warnings),
        _origin(origin, job.query) if origin else None,
    )


def _origin(origin: DataOrigin, query: str) -> Element:
    simulations = (element("dataset", starmap(element, each.items(origin.address))) for each in origin.simulations)
    items = [("query", query), *origin.request_items(), *origin.service_items()]
    return element("data_origin", starmap(element, items), simulations)
