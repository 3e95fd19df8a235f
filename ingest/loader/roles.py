"""Finds the columns with the id, mass, time and so on: from the options, else the format, else by usual names."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ingest.source import Links, Source
from tapservice.adql.names import nearest, suggestion
from tapservice.errors import InputError
from tapservice.metadata import ROLES, Column, DataType, Tree
from tapservice.store.layout import is_number

# Names are compared in lower case and without underscores. The earlier name wins, except among ids.
_USUAL = {
    "id": "id haloid subhaloid galaxyid particleid particleids fofid foftreeid fofsubid bdmid rockstarid groupid",
    "descendant": "descid descendantid descendentid descendant",
    "host": "hostid hostflag hosthaloid hosthalo pid parentid upid",
    "mass": "mvir mass halomass m200c m200crit mcrit200 m200b m200m m200 mtot mbound subhalomass np npart",
    "snapshot": "snapnum snapshot snap snapidx snapshotnumber",
}
_USUAL_TOGETHER = {
    ("x", "y", "z"): "x,y,z posx,posy,posz pos0,pos1,pos2 xpos,ypos,zpos xc,yc,zc positionx,positiony,positionz "
    "position0,position1,position2 coordinates0,coordinates1,coordinates2 subhalopos0,subhalopos1,subhalopos2",
    ("ra", "dec"): "ra,dec raj2000,dej2000 raj2000,decj2000 radeg,decdeg",
}
_USUAL_TREE = {
    "last_progenitor": "lastprogid lastprogenitorid",
    "main_leaf": "mainleafid mainleafprogenitorid",
    "first_progenitor": "firstprogid firstprogenitorid",
    "next_progenitor": "nextprogid nextprogenitorid",
    "root": "treerootid rootdescendantid",
}
_USUAL_TIMES: dict[Any, str] = {"aexp": "aexp scale scalefactor expansionfactor", "zred": "zred redshift"}
# Anywhere but in the table of redshifts, these are as likely an axis and a coordinate.
_SHORT_TIMES = {"aexp": "a", "zred": "z"}
_INTEGER_ROLES = ("id", "descendant", "host", "snapshot")


def find_column(name: str, columns: Sequence[Column], option: str) -> Column:
    """Return the column of this name in any letter case. `option` tells an error where the name was given."""
    for column in sorted(columns, key=lambda each: each.name != name):
        if column.name.lower() == name.lower():
            return column
    names = [each.name for each in columns]
    raise InputError(
        f"{option}: there is no column {name}.{suggestion(nearest(name, names))} The columns are {', '.join(names)}."
    )


def usual_column(columns: Sequence[Column], names: str, *, integer: bool = False) -> str:
    """Return the numeric column with the first of these folded names, or ""."""
    fit = {_folded(each.name): each.name for each in reversed(columns) if _fits(each, integer)}
    return next((fit[name] for name in names.split() if name in fit), "")


def with_roles(source: Source, chosen: Mapping[str, str], ids_restart: bool = False) -> Source:
    """Assign the roles. In `chosen`, an empty name says that no column has the role."""
    explicit = {role: _checked(role, name, source.columns) for role, name in chosen.items()}
    stated = {**source.roles, **explicit}
    free = [each for each in source.columns if each.name not in stated.values()]
    roles = {role: name for role, name in (_guess(free, stated) | stated).items() if name}
    for group in _USUAL_TOGETHER:
        if absent := [role for role in group if role not in roles]:
            if named := [role for role in group if explicit.get(role)]:
                raise InputError(f"The role {named[0]} needs the role {absent[0]}: add --column {absent[0]}=NAME.")
            roles = {role: name for role, name in roles.items() if role not in group}

    links = source.links
    if explicit.get("descendant") or ids_restart:
        links = links or Links()
    if links is None or "id" not in roles:
        if explicit.get("descendant"):
            raise InputError("Descendants are found by their ids, but no column is the id: add --column id=NAME.")
        roles.pop("descendant", None)
    if links is not None:
        if any(source.roles.get(role, roles.get(role)) != roles.get(role) for role in ("id", "descendant")):
            links = Links(ids_restart=links.ids_restart)  # the format's other links refer to the ids that were replaced
        elif "descendant" in roles and "descendant" not in source.roles:
            links = _usual_links(source.columns, roles, links)
        links = replace(links, ids_restart=links.ids_restart or ids_restart)
    no_host = source.no_host if roles.get("host") == source.roles.get("host") else None
    return replace(source, roles={role: roles[role] for role in ROLES if role in roles}, links=links, no_host=no_host)


def with_times(source: Source, chosen: Mapping[str, str], short_names: bool = False) -> Source:
    """Mark the columns with the scale factor and the redshift. In `chosen`, an empty name says that there is none."""
    columns = source.columns
    for time, names in _USUAL_TIMES.items():
        if time in chosen:
            name = chosen[time] and find_column(chosen[time], columns, f"The time {time}").name
        elif any(each.time == time for each in columns):
            continue
        else:
            # CosmoSim puts the database and the table before each name.
            bare = {each.name.rpartition("__")[2]: each for each in reversed(columns) if not each.unit}
            wanted = f"{names} {_SHORT_TIMES[time] * short_names}"
            usual = usual_column([replace(each, name=short) for short, each in bare.items()], wanted)
            name = bare[usual].name if usual else ""
        columns = tuple(
            replace(each, time=time * (each.name == name)) if each.name == name or each.time == time else each
            for each in columns
        )
    if odd := next((each for each in columns if each.time and not is_number(each)), None):
        raise InputError(f"The time {odd.time} needs numbers, but {odd.name} holds {odd.type}. Choose another column.")
    return replace(source, columns=columns)


def _folded(name: str) -> str:
    return name.lower().replace("_", "")


def _fits(column: Column, integer: bool) -> bool:
    return column.type.is_integer if integer else column.type not in (DataType.TEXT, DataType.BOOLEAN)


def _checked(role: str, name: str, columns: Sequence[Column]) -> str:
    if role not in ROLES:
        raise InputError(f"There is no role {role}. The roles are {', '.join(ROLES)}.")
    if not name:
        return ""
    column = find_column(name, columns, f"The role {role}")
    if not _fits(column, integer := role in _INTEGER_ROLES):
        raise InputError(
            f"The role {role} needs {'whole ' * integer}numbers, but {column.name} holds {column.type}. "
            "Choose another column, or mend its values."
        )
    return column.name


def _guess(columns: Sequence[Column], stated: Mapping[str, str]) -> dict[str, str]:
    roles = {role: usual_column(columns, names, integer=role in _INTEGER_ROLES) for role, names in _USUAL.items()}
    # A table's own id comes before the ids that it refers to.
    roles["id"] = next((each.name for each in columns if usual_column([each], _USUAL["id"], integer=True)), "")
    roles["id"] = usual_column(columns, "id", integer=True) or roles["id"]
    for group, spellings in _USUAL_TOGETHER.items():
        for spelling in spellings.split():
            found = {role: usual_column(columns, name) for role, name in zip(group, spelling.split(","), strict=True)}
            if all(name or role in stated for role, name in found.items()) and _in_one_unit(found, columns):
                roles |= found
                break
    if not stated.get("id", roles["id"]):
        roles["host"] = ""
    return roles


def _in_one_unit(position: Mapping[str, str], columns: Sequence[Column]) -> bool:
    """A z without the unit of x and y is a redshift, and searches on the sky take degrees."""
    units = {each.unit for each in columns if each.name in position.values()}
    return units <= {"", "deg"} if "ra" in position else len(units) <= 1


def _usual_links(columns: Sequence[Column], roles: Mapping[str, str], links: Links) -> Links:
    """Infer the tree links of a plain table, such as an export from another database, from its column names."""
    own: dict[str, Any] = {link: usual_column(columns, names, integer=True) for link, names in _USUAL_TREE.items()}
    ranks_own_ids = own["last_progenitor"] and not usual_column(columns, "treenodeid")
    return replace(
        links,
        main_flag=links.main_flag or next((each.name for each in columns if each.name.lower() == "mmp"), None),
        main_progenitor=links.main_progenitor or own["first_progenitor"] or None,
        depth_first=links.depth_first
        or (Tree(node=roles["id"], descendant=roles["descendant"], **own) if ranks_own_ids else None),
    )
