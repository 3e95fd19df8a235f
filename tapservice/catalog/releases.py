"""Finds a simulation's releases in the catalogue, and the records whose access follows its tables.

A release is a simulation of its own there. Once it is withdrawn, its tables leave only their retained access.
"""

from django.db.models import QuerySet

from tapservice.catalog.access import Viewer, utc_today
from tapservice.catalog.models import KeptAccess, SimulationRecord, TableRecord
from tapservice.errors import InputError
from tapservice.metadata import Simulation


def all_releases() -> QuerySet[SimulationRecord]:
    """Return the releases, the oldest first, and withdrawn ones too."""
    return SimulationRecord.objects.exclude(release_of="").order_by("pk")


def releases_of(simulation: str) -> QuerySet[SimulationRecord]:
    return all_releases().filter(release_of__iexact=simulation)


def release_record(name: str) -> SimulationRecord | None:
    return all_releases().filter(name__iexact=name).first()


def refuse_release(name: str, outcome: str) -> None:
    """Raise if this is the name of a release. `outcome` says what did not happen: "nothing was dropped"."""
    if not (record := release_record(name)):
        return
    if record.spec["release"]["withdrawn"]:
        raise InputError(f"{record.name} was a release, and its name is never used again, so {outcome}.")
    raise InputError(
        f"{record.name} is a release, which never changes, so {outcome}. Change {record.release_of} and release it "
        f"again, or remove this one with `cosmotap withdraw {record.name} --reason TEXT`."
    )


def refuse_withdrawn(name: str, outcome: str) -> None:
    if (record := release_record(name)) and record.spec["release"]["withdrawn"]:
        raise InputError(f"{record.name} was withdrawn, so {outcome}. `cosmotap release` lists the releases.")


def followers(simulation: str, table: str | None = None) -> list[TableRecord | KeptAccess]:
    """Return the released tables whose access follows one table of a simulation, or any of them."""
    return [
        each
        for release in releases_of(simulation).defer("spec")
        for each in _access_records(release)
        if table is None or release.renamed_tables.get(each.name.lower(), each.name).lower() == table.lower()
    ]


def withdrawn_names() -> list[str]:
    return list(all_releases().exclude(spec__release__withdrawn=None).values_list("name", flat=True))


def withdrawn_release(viewer: Viewer, name: str) -> Simulation | None:
    """Return a withdrawn release, if the viewer would be allowed to see one of its tables."""
    if not ((record := release_record(name)) and record.spec["release"]["withdrawn"]):
        return None
    today = utc_today()
    return record.simulation() if any(viewer.may_see(each.grant(), today) for each in _access_records(record)) else None


def _access_records(release: SimulationRecord) -> list[TableRecord | KeptAccess]:
    return [
        *release.tables.order_by("pk"),
        *KeptAccess.objects.filter(simulation__iexact=release.name).exclude(name="").order_by("pk"),
    ]
