"""Record in each table what pages used to guess of it, and what its format says of the scale factor.

The rules are those of this one moment, so they share no code with the loader.
"""

import json
import math
import re
from typing import Any

from django.db import migrations

Spec = dict[str, Any]
LENGTH = r"[0-9.e*+-]*[kMG]?pc(/'littleh')?"
SPEED = r"[0-9.e*+-]*km/s"
HALO_FORMATS = r"rockstar-.*|consistent-trees.*|ahf-halos|bdm-catshort|(subfind|sublink|lhalotree|gadget4)-.*"
GLOSSARY_FORMATS = rf"{HALO_FORMATS}|ahf-.*|(cosmosim|millennium)-csv"
TIMES = {"aexp": "aexp scale scalefactor", "zred": "zred redshift"}
MOST_ROWS_READ = 5_000_000  # the service does not start until the migration ends
POWERS_OF_ANALYSIS = {
    "Mpc/'littleh'": 1,
    "kpc/'littleh'": 1,
    "solMass.Mpc.km/(s.'littleh'**2)": 1,
    "solMass.'littleh'**2/kpc**3": -3,
}
POWERS_IN_WORDS = {
    r"Peculiar velocity divided by a\^0\.5": 0.5,
    "Peculiar velocity times the scale factor": -1,
    "Peculiar velocity|Physical angular momentum": 0,
}


def noted(table: Spec, key: str) -> Spec:
    return dict(json.loads(table["provenance"].get(key, "{}")))


def role(table: Spec, name: str) -> Spec:
    return next((each for each in table["columns"] if each["name"] == table["roles"].get(name)), {})


def bare(name: str) -> str:
    return name.rpartition("__")[2].lower().replace("_", "")


def power_in_words(column: Spec) -> float | None:
    words = column["description"]
    if found := re.search(r"Comoving: multiply by a\*\*(-?[0-9.]+) for", words):
        return float(found[1])
    for pattern, power in POWERS_IN_WORDS.items():
        if re.match(pattern, words):
            return power
    if re.fullmatch(LENGTH, column["unit"]) and not re.search(r"(?i)\bnot\b", words):
        is_comoving = re.search(r"(?i)comoving|\bc[km]pc\b", words)
        is_physical = re.search(r"(?i)\b(physical|proper|p[km]pc)\b", words)
        return None if bool(is_comoving) == bool(is_physical) else int(bool(is_comoving))
    if re.match("Comoving density", words):
        return -3
    return 0 if column["ucd"] in ("phys.mass", "phys.mass;stat.max") else None


def power_by_format(table: Spec, column: Spec) -> float | None:
    source, unit, ucd, words = table["source_format"], column["unit"], column["ucd"], column["description"]
    if source == "analysis":
        return POWERS_OF_ANALYSIS.get(unit, 0)
    if source == "soap" and unit and "Comoving: multiply" not in words:
        return 0
    if source == "velociraptor" and unit and not words.startswith("Comoving"):
        is_comoving = any("littleh" in each["unit"] for each in table["columns"])
        return 0 if not is_comoving or "pc" not in unit else 1 if re.fullmatch(LENGTH, unit) else None
    if source in ("gadget", "gadget-hdf5") and words.startswith("Comoving position"):
        return 1
    if re.fullmatch(GLOSSARY_FORMATS, source):
        if source.startswith("gadget4") and re.match("Radius (of the peak|that holds half)", words):
            return 0
        if words == "Radius that holds half the mass":
            return None
        is_position = ucd.startswith("pos.cartesian") and (unit or source == "lhalotree-binary")
        if re.fullmatch(LENGTH, unit) or is_position or (ucd.startswith(("pos.", "phys.size")) and "omoving" in words):
            return 1
        is_physical = re.fullmatch(rf"{SPEED}|solMass/(yr|\('littleh'.yr\))|solMass.Mpc.km/.*", unit)
        if is_physical and "scale factor" not in words:
            return 0
    return power_in_words(column)


def describe_columns(table: Spec) -> None:
    overruled = noted(table, "undo").get("columns", {})
    computed = noted(table, "options").get("expressions", {})
    for column in table["columns"]:
        as_read = column | overruled.get(column["name"], {})
        power = None if column["name"] in computed else power_by_format(table, as_read)
        column["a_exponent"] = power_in_words(column) if power is None else power
        if power == 0 and table["source_format"].startswith("gadget4") and column["ucd"] == "phys.size.radius":
            column["description"] = column["description"].replace("comoving", "physical")
    numbers = [each for each in table["columns"] if not each["unit"] and each["type"] not in ("text", "boolean")]
    for time, names in TIMES.items():
        names += f" {time[0]}" * (table["name"].lower() == "redshifts")
        if found := [each for name in names.split() for each in numbers if bare(each["name"]) == name]:
            found[0]["time"] = time


def kind_of(table: Spec) -> str:
    source, name, roles = table["source_format"], table["name"].lower(), table["roles"]
    words = f"{name} {roles.get('id', '')}".lower()
    if source in ("gadget", "gadget-hdf5"):
        return "particles"
    if re.fullmatch(rf"{HALO_FORMATS}|velociraptor|soap", source):
        return "haloes"
    if source.startswith("ahf-"):
        return "profiles" if source == "ahf-profiles" else "other"
    if "x" in roles and "particle" in words:
        return "particles"
    ucds = {each["ucd"] for each in table["columns"]}
    has_shells = "phys.density" in ucds and ucds & {"phys.size.radius", "phys.size.radius;arith.ratio"}
    belongs = any(key["target_table"].lower() not in ("redshifts", name) for key in table["foreign_keys"])
    if "x" not in roles and ("bdmprofileid" in words or (has_shells and (belongs or "mass" not in roles))):
        return "profiles"
    if "galax" in words:
        return "galaxies"
    if roles.keys() & {"mass", "host", "descendant"}:
        return "haloes"
    if "x" not in roles:
        return "members" if re.search("particle|member", words) else "other"
    return "haloes" if re.search("halo|group|fof", words) else "other"


def mass_definition(table: Spec, column: Spec) -> Spec | None:
    name, words = table["name"].lower(), f"{column['description']} {table['description']}"
    found = re.search(r"([1-9]\d*) times the (critical|mean)", words) or re.match(
        r"(?=.*?([1-9]\d{2,3})).*?(crit|mean|(?<=\d)[cbm]$)", column["name"].lower()
    )
    if found:
        return {"kind": "critical" if found[2][0] == "c" else "mean", "value": float(found[1])}
    if name == "bdmw":
        return {"kind": "critical", "value": 200.0}
    if table["source_format"] == "analysis" and name in ("fofmtree", "fofsub", "fofscl"):
        return {"kind": "fof", "value": 0.17 if name == "fofmtree" else None}
    is_of_groups = name.startswith(("fof", "group")) or bare(table["roles"].get("id", "")).startswith("fof")
    if is_of_groups or column["name"] == "GroupMass":
        length = re.search(r"linking length of (0\.\d+)", table["description"])
        return {"kind": "fof", "value": length and float(length[1]), "assumed": not length}
    if re.match("Mass of the (bound particles|particles that belong)|.*BoundSubhalo", words):
        return {"kind": "bound", "assumed": table["source_format"] == "velociraptor"}
    if table["kind"] == "haloes" and column["ucd"] != "meta.number":
        return {"kind": "virial", "assumed": "virial" not in words.lower()}
    return None


def spans(table: Spec) -> list[float]:
    """Return how far the positions reach along each axis."""
    spreads: list[Any] = [role(table, axis).get("distribution") for axis in "xyz"]
    return [each["maximum"] - each["minimum"] for each in spreads] if all(spreads) and table["box_size"] else []


def completeness(table: Spec, is_excerpt: bool) -> Spec:
    source, options = table["source_format"], noted(table, "options")
    lacks_ids = "id" not in table["roles"] and "id" not in options.get("roles", {})
    roots = [each["distribution"] for each in table["columns"] if each["name"] == "RootDescendantID"]
    is_one_tree = source == "sublink-hdf5" and any(each and each["minimum"] == each["maximum"] for each in roots)
    reason = ""
    if lacks_ids and source in ("subfind-hdf5", "gadget4-groups"):
        reason = "some of its snapshot's files were not loaded"
    elif (lacks_ids and source == "lhalotree-hdf5") or (is_one_tree and not is_excerpt):
        reason = "its files hold single trees or branches"
    if reason:
        table["provenance"]["completeness"] = json.dumps({"fragment": reason})
        return {"kind": "fragment", "reason": reason}
    shares = [min(max(span / table["box_size"], 1 / 256), 1) for span in spans(table)]
    rows = table["row_count"] / max(len(table["snapshots"]), 1)
    points = max(rows / 4, min(rows, table["row_count"] / 50, 4))
    is_telling = points >= 2 and math.prod(min(1, points * each ** (points - 1)) for each in shares) < 1e-6
    # Particles on a coarse lattice stop well short of the faces.
    if is_telling and math.prod(shares) < 0.4 and not is_excerpt and source != "analysis":
        reason = f"its rows lie within {100 * math.prod(shares):.3g}% of the box's volume"
        return {"kind": "region", "fraction": math.prod(shares), "reason": reason}
    if (sample := options.get("sample", 1)) < 1:
        return {"kind": "sample", "fraction": sample, "reason": f"it holds a random {100 * sample:g}% of the rows"}
    return {}


def once_cut(table: Spec, share: float) -> Spec:
    """An excerpt has this share of the box, and its tables' descriptions end by saying what each was given."""
    before, contents = table["completeness"], table["description"].rpartition("In this excerpt: ")[2]
    if contents.startswith("no rows"):
        return {"kind": "fragment", "fraction": 0.0, "reason": "this excerpt has none of its rows"}
    if share >= 1 or not contents.startswith("the rows"):
        return dict(before)
    excerpt = f"an excerpt of {100 * share:.3g}% of the volume"
    if before:
        return {**before, "reason": f"{before['reason']}, before {excerpt} was cut"}
    return {"kind": "region", "fraction": share, "reason": f"it is {excerpt}"}


def region_share(simulation: Spec) -> float:
    corners, side = simulation["region"], simulation["box_size"]
    return math.prod(min((high - low) / side, 1) for low, high in zip(corners[:3], corners[3:], strict=True))


def describe_table(table: Spec, is_excerpt: bool) -> None:
    table["kind"] = kind_of(table)
    table["completeness"] = completeness(table, is_excerpt)
    table["ids_differ_by_snapshot"] = table["source_format"] == "analysis" and table["kind"] in ("particles", "members")
    spread = role(table, "host").get("distribution")
    if spread and spread["minimum"] >= 0:
        table["no_host"] = {"negative": True, "zero": True, "own_id": True}
    if table["kind"] in ("haloes", "galaxies"):
        table["mass_definition"] = mass_definition(table, mass) if (mass := role(table, "mass")) else None
        radii = [each["name"] for each in table["columns"] if each["ucd"] == "phys.size.radius"]
        table["radius"] = [*(name for name in radii if name.lower().endswith(("vir", "halo"))), *radii, ""][0]
        table["scale_radius"] = next((each["name"] for each in table["columns"] if bare(each["name"]) == "rs"), "")


def correct_box(simulation: Spec, tables: list[Spec]) -> None:
    """Tables that were loaded again with another box used to leave the simulation with the first one."""
    placed = [table for table in tables if table["box_size"] and role(table, "x")]
    if simulation.get("region") or any(role(table, "x")["unit"] != simulation["length_unit"] for table in placed):
        return
    sides = sorted({table["box_size"] for table in placed})
    is_described = any(noted(table, "publication") for table in placed)
    if len(sides) == 1 and simulation["box_size"] and not is_described:
        simulation["box_size"] = sides[0]
    elif any(
        table["box_size"] > 100 * sides[0] and 0.8 < max(spans(table), default=0) / sides[0] < 1.2 for table in placed
    ):
        simulation["box_size"], simulation["length_unit"] = None, ""
        simulation["box_dispute"] = (
            f"The tables of {simulation['name']} disagree on the side of its box, so volumes are not known and "
            "periodic distances may be wrong. Its operator must load those with the wrong side again, with --replace "
            "and --box-size, or drop them."
        )


def add_times(simulation: Spec, table: Spec, connection: Any) -> None:
    """Times in the rows were missed under CosmoSim's long names, and where the files' names gave the snapshots."""
    known = {each["snapnum"]: each for each in simulation["snapshots"]}
    timed = {number for number, each in known.items() if each["aexp"] is not None or each["zred"] is not None}
    number, column = role(table, "snapshot"), next((each for each in table["columns"] if each.get("time")), None)
    if not (column and number) or bare(number["name"]) == "treesnapnum" or timed >= set(table["snapshots"]):
        return
    # A restore enters its tables in today's form before it migrates.
    storage = table.get("storage") or {"relation": table["relation"], "remote_partitions": table.get("remote_leaves")}
    if table["row_count"] > MOST_ROWS_READ or storage["remote_partitions"]:
        return
    with connection.cursor() as cursor:
        ends = f"min({column['sql_name']})::text, max({column['sql_name']})::text"
        cursor.execute(f"SELECT {number['sql_name']}, {ends} FROM {storage['relation']} GROUP BY 1")
        rows = [row for row in cursor.fetchall() if None not in row]
    if all(low == high and math.isfinite(float(low)) for _, low, high in rows):  # in a light cone they differ
        for snapnum, value, _ in rows:
            if snapnum not in timed:
                known[snapnum] = {"snapnum": snapnum, "aexp": None, "zred": None, column["time"]: float(value)}
        simulation["snapshots"] = [known[snapnum] for snapnum in sorted(known)]


def describe(apps: Any, schema_editor: Any) -> None:
    tables = apps.get_model("catalog", "TableRecord").objects
    for parent in apps.get_model("catalog", "SimulationRecord").objects.iterator():
        records, is_excerpt = list(tables.filter(simulation=parent)), bool(parent.spec.get("region"))
        for record in records:
            describe_columns(record.spec)
            describe_table(record.spec, is_excerpt)
            if is_excerpt and parent.spec["box_size"]:
                record.spec["completeness"] = once_cut(record.spec, region_share(parent.spec))
            add_times(parent.spec, record.spec, schema_editor.connection)
        tables.bulk_update(records, ["spec"])
        correct_box(parent.spec, [record.spec for record in records])
        parent.save(update_fields=["spec"])
    for record in tables.filter(simulation=None).iterator():
        describe_columns(record.spec)
        record.save(update_fields=["spec"])
    schema_editor.connection.check_constraints()  # a restore runs later migrations in the same transaction


class Migration(migrations.Migration):
    dependencies = [("catalog", "0003_identities")]

    operations = [migrations.RunPython(describe, migrations.RunPython.noop)]
