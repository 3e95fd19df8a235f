"""Comoving and physical lengths, and positions that a query scales. The files are synthetic."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from tapservice.adql import compile_query
from tapservice.catalog.access import OPERATOR
from tapservice.catalog.visible import catalog_for
from tapservice.errors import QueryError
from tapservice.metadata import Catalog
from tests.accounts.people import new_person
from tests.client import rows_of
from tests.engines import on_both_engines
from tests.space import oracles

BOX, HUBBLE, ROWS = 100.0, 0.7, 300
TIMES = {0: 0.25, 1: 0.5, 2: 1.0}
ROCKSTAR = "#ID DescID Mvir Vmax Vrms Rvir Rs Np X Y Z VX VY VZ JX JY JZ Spin"
WITH_TIMES = "scaled.halos h JOIN scaled.redshifts t ON t.snapnum = h.snapnum"


@pytest.fixture(scope="module")
def halos(cosmotap, tmp_path_factory):
    """Load Rockstar's lists as scaled.halos, and the same haloes with physical radii as scaled.galaxies."""
    folder, rng = tmp_path_factory.mktemp("scaled"), np.random.default_rng(5)
    snapnum, ids = np.repeat([*TIMES], ROWS), np.tile(np.arange(ROWS), len(TIMES))
    aexp = np.repeat([*TIMES.values()], ROWS)
    place = (rng.integers(0, 100 * 64, (ids.size, 3)) + 0.5) / 64  # exact as reals and as decimals
    radius, speed = rng.integers(200, 16000, ids.size).astype(float), rng.integers(-900, 900, ids.size)
    for number, scale in TIMES.items():
        header = f"#a = {scale:f}\n#Om = 0.3; Ol = 0.7; h = {HUBBLE}\n#Box size: {BOX:f} Mpc/h\n"
        lines = [
            f"{ids[n]} -1 {1e12 + n * 1e9:g} 200 200 {radius[n]} 50 100 {' '.join(map(str, place[n]))} 0 0 {speed[n]} "
            "0 0 0 0.03"
            for n in np.flatnonzero(snapnum == number)
        ]
        (folder / f"out_{number}.list").write_text(f"{ROCKSTAR}\n{header}" + "\n".join(lines) + "\n")
    physical = radius * aexp / HUBBLE
    rows = np.column_stack([np.arange(ids.size), snapnum, place, physical, physical, radius * aexp / 1000])
    heading = "id,snapnum,x [Mpc/h],y [Mpc/h],z [Mpc/h],r [pkpc],plain [kpc],size [pMpc/h]"
    np.savetxt(folder / "galaxies.csv", rows, "%.17g", ",", header=heading, comments="")
    cosmotap("ingest", "scaled.halos", *sorted(folder.glob("out_*.list")))
    cosmotap("ingest", "scaled.galaxies", folder / "galaxies.csv", "--box-size", BOX)
    return {"snapnum": snapnum, "aexp": aexp, "place": place, "Rvir": radius, "vz": speed}


@pytest.fixture
def compiled(halos):
    return lambda text: compile_query(text, catalog_for(OPERATOR))


@pytest.fixture
def answer(query, compiled):
    """Return the first column of a query that draws no warning."""

    def run(text):
        assert not compiled(text).warnings
        return query(text).column(0).to_numpy()

    return run


@on_both_engines
@pytest.mark.parametrize(
    ("value", "multiple"),
    [
        ("IN_UNIT(Rvir, 'pkpc')", 1),
        ("IN_UNIT(Rvir, 'physical kpc')", 1),
        ("IN_UNIT(Rvir, 'pMpc')", 1e-3),
        ("IN_UNIT(Rvir, 'pkpc/h')", HUBBLE),
        ("IN_UNIT(Rvir * aexp, 'kpc')", 1),
        ("IN_UNIT(aexp * Rvir, 'pkpc')", 1),
        ("IN_UNIT(Rvir / (1 + zred), 'pkpc')", 1),
        ("IN_UNIT(2 * Rvir, 'pkpc')", 2),
        ("IN_UNIT(Rvir / 2 * aexp, 'kpc')", 0.5),
        ("IN_UNIT(IN_UNIT(Rvir, 'pkpc'), 'pkpc')", 1),
        ("IN_UNIT(Rvir * aexp, 'ckpc') * aexp", 1),
        ("CBRT(Mvir / 0.7 / IN_UNIT(Mvir / POWER(Rvir, 3), 'Msun / pkpc^3'))", 1),
    ],
)
def test_a_physical_radius_is_the_comoving_one_times_its_rows_scale_factor(halos, answer, value, multiple):
    found = answer(f"SELECT {value} FROM {WITH_TIMES} ORDER BY h.snapnum, ID")

    np.testing.assert_allclose(found, multiple * halos["Rvir"] * halos["aexp"] / HUBBLE, rtol=1e-6)


@on_both_engines
@pytest.mark.parametrize(
    "text",
    [
        "SELECT IN_UNIT(Rvir, 'pkpc') FROM (SELECT Rvir, ID FROM scaled.halos WHERE snapnum = 1) s ORDER BY ID",
        "WITH s AS (SELECT * FROM scaled.halos) SELECT IN_UNIT(Rvir, 'pkpc') FROM s WHERE snapnum = 1 ORDER BY ID",
        "SELECT IN_UNIT(d, 'pkpc') / 2 FROM (SELECT 2 * Rvir AS d, snapnum AS n, ID FROM scaled.halos) s "
        "WHERE n = 1 ORDER BY ID",
        "SELECT AVG(IN_UNIT(Rvir, 'pkpc')) FROM scaled.halos WHERE snapnum = 1 GROUP BY ID ORDER BY ID",
        "SELECT IN_UNIT(a.Rvir, 'pkpc') FROM scaled.halos b JOIN scaled.halos a ON a.ID = b.ID "
        "WHERE a.snapnum = 1 AND b.snapnum = 2 ORDER BY a.ID",
        "SET @a = (SELECT aexp FROM scaled.redshifts WHERE snapnum = 1); "
        "SELECT IN_UNIT(Rvir * @a, 'pkpc') FROM scaled.halos WHERE snapnum = 1 ORDER BY ID",
        "SELECT IN_UNIT(size, 'pkpc') FROM scaled.galaxies WHERE snapnum = 1 ORDER BY id",
        "SELECT IN_UNIT(AVG(Rvir), 'pkpc') FROM scaled.halos WHERE snapnum = 1 GROUP BY ID ORDER BY ID",
        "SELECT IN_UNIT(Rvir, 'pkpc') FROM scaled.halos WHERE snapnum = 1 GROUP BY ID, Rvir ORDER BY ID",
        f"SELECT IN_UNIT(AVG(Rvir), 'pkpc') FROM {WITH_TIMES} WHERE zred = 1 GROUP BY ID ORDER BY ID",
        f"SELECT IN_UNIT(AVG(Rvir), 'pkpc') FROM {WITH_TIMES} WHERE aexp = 0.5 GROUP BY ID ORDER BY ID",
        "SELECT IN_UNIT((SELECT Rvir FROM scaled.halos WHERE snapnum = 1 AND ID = h.ID), 'pkpc') "
        "FROM scaled.halos h WHERE snapnum = 2 ORDER BY ID",
        "SELECT IN_UNIT(a.Rvir + b.Rvir, 'pkpc') / 2 FROM scaled.halos a JOIN scaled.halos b USING (snapnum, ID) "
        "WHERE IN_UNIT(sim_distance(a.X, a.Y, a.Z, b.X, b.Y, b.Z), 'pkpc') < 1 AND snapnum = 1 ORDER BY ID",
    ],
)
def test_the_snapshot_is_found_through_subqueries_and_joins(halos, answer, text):
    np.testing.assert_allclose(answer(text), halos["Rvir"][halos["snapnum"] == 1] * 0.5 / HUBBLE, rtol=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "SELECT AVG(IN_UNIT(Rvir, 'pkpc')) FROM scaled.halos",
        "SELECT COUNT(*) FROM scaled.halos WHERE IN_UNIT(Rvir, 'pkpc') > 500",
    ],
)
def test_a_conversion_chooses_no_snapshot(compiled, text):
    [warning] = compiled(text).warnings

    assert "combines all 3 snapshots" in warning.message


@on_both_engines
def test_a_heading_in_physical_units_stays_physical(halos, answer):
    found = answer("SELECT IN_UNIT(r, 'ckpc/h') FROM scaled.galaxies ORDER BY id")

    np.testing.assert_allclose(found, halos["Rvir"], rtol=1e-6)


@on_both_engines
def test_a_length_without_h_is_converted_with_that_of_its_run(halos, answer):
    found = answer("SELECT IN_UNIT(plain, 'kpc/h') FROM scaled.galaxies ORDER BY id")

    np.testing.assert_allclose(found, halos["Rvir"] * halos["aexp"], rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("SELECT IN_UNIT(Rvir, 'pkpc') FROM (SELECT Rvir FROM scaled.halos) s", r"IN_UNIT\(Rvir \* aexp, 'kpc'\)"),
        ("SELECT IN_UNIT(a.Rvir + b.Rvir, 'pkpc') FROM scaled.halos a, scaled.halos b", "Join scaled.redshifts"),
        (
            "SELECT IN_UNIT(a.Rvir + b.Rvir, 'pkpc') FROM scaled.halos a, scaled.halos b "
            "WHERE a.snapnum = 1 AND b.snapnum = 2",
            "no one snapshot",
        ),
        ("SELECT IN_UNIT(AVG(Rvir), 'pkpc') FROM scaled.halos WHERE snapnum IN (1, 2)", "several snapshots"),
        ("SELECT IN_UNIT(LAG(Rvir) OVER (ORDER BY snapnum), 'pkpc') FROM scaled.halos", "no one snapshot"),
        ("SELECT IN_UNIT((SELECT MAX(Rvir) FROM scaled.halos), 'pkpc') FROM scaled.halos", "no one snapshot"),
        ("SELECT IN_UNIT(AVG(Rvir), 'pkpc') FROM scaled.halos", r"AVG\(IN_UNIT"),
        ("SELECT IN_UNIT(Rvir, 'pkpc') FROM scaled.halos GROUP BY Rvir", "snapnum must be listed in GROUP BY"),
        ("SELECT IN_UNIT(Rvir / 1000, 'kpc') FROM scaled.halos", "may be a multiple, or a conversion"),
        ("SELECT IN_UNIT(Rvir / 0.7, 'kpc') FROM scaled.halos", "may be a multiple, or a conversion"),
        (f"SELECT IN_UNIT(Rvir * (1 + aexp), 'kpc') FROM {WITH_TIMES}", "no known unit"),
    ],
)
def test_a_conversion_that_would_be_a_guess_is_refused(compiled, text, words):
    with pytest.raises(QueryError, match=words):
        compiled(text)


def test_a_length_of_unknown_frame_is_not_called_physical_silently(compiled):
    [warning] = compiled("SELECT IN_UNIT(plain, 'pkpc') FROM scaled.galaxies").warnings

    assert "IN_UNIT(plain * aexp, 'kpc')" in warning.message


def test_a_prefix_of_the_parsec_is_not_taken_for_a_frame_silently(compiled):
    [warning] = compiled("SELECT IN_UNIT(Rvir, 'cpc/h') FROM scaled.halos").warnings

    assert "'comoving pc'" in warning.message


SPHERES = "SELECT COUNT(*) FROM scaled.galaxies g JOIN scaled.halos h ON h.snapnum = g.snapnum AND {} WHERE {}"
AROUND = "sim_in_sphere(h.X, h.Y, h.Z, g.x, g.y, g.z, {}) = 1"


@pytest.mark.parametrize("test", [AROUND.format("g.size"), AROUND.format("IN_UNIT(g.r, 'Mpc/h')")])
def test_a_physical_radius_round_comoving_positions_is_refused_or_doubted_except_today(compiled, test):
    with pytest.raises(QueryError, match=r"is physical, but h.X is comoving.*IN_UNIT\(g\.\w+, 'cMpc/h'\)"):
        compiled(SPHERES.format(test, "h.snapnum = 1"))
    assert "is physical" in compiled(SPHERES.format(test, "h.snapnum > 0")).warnings[0].message
    assert not compiled(SPHERES.format(test, "h.snapnum = 2")).warnings


@on_both_engines
def test_the_advised_spelling_finds_what_brute_force_does(halos, answer):
    place, radius = (halos[name][halos["snapnum"] == 1] for name in ("place", "Rvir"))
    expected = sum((oracles.distances(place, at, BOX) <= r / 1000).sum() for at, r in zip(place, radius, strict=True))

    assert expected > 2 * ROWS
    assert answer(SPHERES.format(AROUND.format("IN_UNIT(g.r, 'cMpc/h')"), "g.snapnum = 1")) == [expected]


@pytest.mark.parametrize(
    "value",
    [
        "g.x + g.size",
        "(g.size < sim_distance(g.x, g.y, g.z, 1, 2, 3))",
        "sim_distance(g.x, g.y, g.z, 1, 2, 3) / g.size",
        "(sim_distance(g.x, g.y, g.z, 1, 2, 3) * aexp < Rvir / 1000)",
        "Rvir * aexp - Rs",
        "GREATEST(g.size, g.x)",
        "(SELECT MAX(x) FROM (SELECT x FROM scaled.galaxies UNION SELECT size FROM scaled.galaxies) s)",
    ],
)
def test_comoving_and_physical_lengths_do_not_mix_unnoticed(compiled, value):
    warnings = compiled(f"SELECT {value} FROM {WITH_TIMES} JOIN scaled.galaxies g ON g.snapnum = h.snapnum").warnings

    assert any("differ by the scale factor" in each.message for each in warnings)


@pytest.mark.parametrize(
    "value", ["g.x + g.size / aexp", "h.Z + VZ / 100", "g.size / (Rvir * aexp / 1000)", "h.X * aexp - g.size"]
)
def test_lengths_in_one_frame_draw_no_warning(compiled, value):
    assert not compiled(f"SELECT {value} FROM {WITH_TIMES} JOIN scaled.galaxies g ON g.snapnum = h.snapnum").warnings


SCALINGS = {
    "@ / 0.7": 1 / 0.7,
    "0.5 * @": 0.5,
    "@ * 1000": 1000,
    "@ * aexp": 0.5,
    "@ / (1 + zred) / 0.7": 0.5 / 0.7,
    "IN_UNIT(@, 'kpc/h')": 1000,
    "IN_UNIT(@, 'pMpc')": 0.5 / 0.7,
    "COALESCE(@ * 3, 0)": 3,
    "(@ + @) * 2": 4,
    "@ * (SELECT aexp FROM scaled.redshifts WHERE snapnum = 0)": 0.25,
    "@ / (1 + (SELECT zred FROM scaled.redshifts WHERE snapnum = 0))": 0.25,
}


@on_both_engines
@pytest.mark.parametrize("nested", [False, True], ids=["direct", "in a WITH"])
@pytest.mark.parametrize("scaling", SCALINGS)
def test_scaled_positions_wrap_round_a_scaled_box(halos, query, compiled, scaling, nested):
    scale, names = SCALINGS[scaling], [scaling.replace("@", axis) for axis in "XYZ"]
    head, source = "", f"{WITH_TIMES} WHERE h.snapnum = 1"
    if nested:
        values = ", ".join(f"{each} AS {name}" for each, name in zip(names, "uvw", strict=True))
        head, source, names = f"WITH s AS (SELECT {values}, ID, h.snapnum, aexp, zred FROM {source}) ", "s", "uvw"
    place, side, centre = halos["place"][halos["snapnum"] == 1] * scale, BOX * scale, 5 * scale
    at, point = ", ".join(names), ", ".join([repr(centre)] * 3)
    values = f"sim_distance({at}, {point}), sim_offset({names[0]}, {centre}), sim_in_sphere({at}, {point}, {side / 4})"
    text = f"{head}SELECT {values} FROM {source} ORDER BY ID"

    distance, offset, inside = (each.to_numpy() for each in query(text).columns)

    expected = oracles.distances(place, [centre] * 3, side)
    np.testing.assert_allclose(distance, expected, rtol=1e-9)
    np.testing.assert_allclose(offset, (place[:, 0] - centre + side / 2) % side - side / 2, atol=1e-9 * side)
    np.testing.assert_array_equal(inside, expected <= side / 4)
    assert inside.any()
    assert not compiled(text).warnings


@on_both_engines
@pytest.mark.parametrize("factor", ["0.5", "aexp"])
def test_the_mean_and_the_key_of_scaled_positions(answer, factor):
    rows = f"FROM {WITH_TIMES} WHERE h.snapnum = 1 AND ABS(sim_offset(X, 95)) < 20"

    assert answer(f"SELECT sim_mean(X * {factor}) {rows}") == pytest.approx(answer(f"SELECT sim_mean(X) {rows}") / 2)
    assert not answer(f"SELECT sim_phkey(X * {factor}, Y * {factor}, Z * {factor}) - phkey {rows}").any()


@on_both_engines
@pytest.mark.parametrize(
    "value",
    ["X + VZ / 100", "X - Y", "(X + Y) / 2", "0.25 * X + 0.75 * Y", "Y + sim_offset(X, Y) / 2", "FLOOR(X / 10) * 10"],
)
def test_a_shifted_position_keeps_its_box(answer, value):
    rows = "FROM scaled.halos WHERE snapnum = 1 ORDER BY ID"
    plain = answer(f"SELECT {value} {rows}")

    np.testing.assert_allclose(
        answer(f"SELECT sim_offset({value}, 0.1) {rows}"), (plain - 0.1 + 50) % 100 - 50, atol=1e-9
    )


@on_both_engines
def test_offsets_with_a_factor_each_are_only_doubted(halos, query, compiled):
    distance = "sim_distance(sim_offset(X, X + 3), sim_offset(Y, Y + 2) / 0.5, sim_offset(Z, Z), 0, 0, 0)"
    text = f"SELECT {distance} FROM scaled.halos"

    assert "cannot mix boxes" in compiled(text).warnings[0].message
    np.testing.assert_allclose(query(text)[0], 5, rtol=1e-5)


@on_both_engines
def test_a_centre_of_mass_keeps_its_box(answer):
    sums = "SELECT SUM(Mvir * X) AS moment, SUM(Mvir) AS mass FROM scaled.halos WHERE snapnum = 1 AND X > 80"

    [centre] = answer(f"SELECT moment / mass FROM ({sums}) s")

    assert answer(f"SELECT sim_offset(moment / mass, 0) FROM ({sums}) s") == pytest.approx(centre - BOX)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("SELECT sim_distance(X / 0.7, Y, Z, 1, 2, 3) FROM scaled.halos", "X / 0.7 has the side 142.857"),
        (f"SELECT sim_offset(X * aexp, Y) FROM {WITH_TIMES}", r"has the side 100 \* aexp"),
        ("SELECT sim_offset(X / 0.7 - Y, 0) FROM scaled.halos", "cannot mix boxes"),
        (f"SELECT sim_offset(u, 1) FROM (SELECT X * aexp AS u FROM {WITH_TIMES}) s", "select that factor"),
        ("SELECT sim_offset(u, 1) FROM (SELECT IN_UNIT(X, 'pMpc') AS u FROM scaled.halos) s", "is the snapshot"),
        (
            f"WITH s AS (SELECT aexp, X * aexp AS u FROM {WITH_TIMES}) SELECT sim_offset(a.u, b.u) FROM s a, s b",
            "factors from two rows may differ",
        ),
        ("SELECT sim_mean(X) FROM (SELECT X FROM scaled.halos UNION SELECT X * 2 FROM scaled.halos) s", "cannot mix"),
        (
            "SELECT 1 FROM scaled.halos WHERE sim_in_sphere(X / 0.7, Y / 0.7, Z / 0.7, 1, 2, 3, Rvir) = 1",
            "scaled alike",
        ),
        ("SELECT 1 FROM scaled.halos WHERE sim_distance(X / 0.7, Y / 0.7, Z / 0.7, 1, 2, 3) < Rvir", "scaled alike"),
    ],
)
def test_positions_that_share_no_box_are_refused(compiled, text, words):
    with pytest.raises(QueryError, match=words):
        compiled(text)


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ("pdist(100, X / 0.7, Y / 0.7, Z / 0.7, 1, 2, 3)", "has the side 142.857, not 100"),
        ("sim_in_sphere(X, Y, Z, X / 0.7, Y / 0.7, Z / 0.7, 5)", "X / 0.7 has the side 142.857"),
        ("sim_offset(SQRT(X * Y), 1)", "cannot tell whether"),
        ("sim_in_shell(X, Y, Z, 0, 0, 0, 100, 150)", "holds nothing"),
        ("sim_in_shell(X, Y, Z, 0, 0, 0, 40, 70)", "misses rows"),
        ("(sim_distance(X, Y, Z, 0, 0, 0) BETWEEN 100 AND 150)", "holds nothing"),
        ("(sim_distance(X, Y, Z, 0, 0, 0) / 0.7 BETWEEN 150 AND 200)", "side 142.857"),
        ("sim_offset(Z + (Z - 50) * VZ / 1e4, 0)", "cannot tell whether"),
        ("sim_distance(ix, iy, iz, 0, 0, 0)", "cannot tell whether ix is scaled"),
        ("(sim_distance(X, Y, Z, 0, 0, 0) > 90)", "holds nothing"),
    ],
)
def test_what_the_box_makes_wrong_draws_a_warning(compiled, value, words):
    [warning] = compiled(f"SELECT {value} FROM scaled.halos").warnings

    assert words in warning.message


def test_a_shell_of_two_comparisons_is_doubted_beyond_half_the_box(compiled):
    text = "SELECT r FROM (SELECT sim_distance(X, Y, Z, 0, 0, 0) AS r FROM scaled.halos) s WHERE r >= 30 AND r < {}"

    [warning] = compiled(text.format(70)).warnings

    assert "misses rows" in warning.message
    assert not compiled(text.format(50)).warnings


def test_the_customary_h_may_be_a_conversion_in_a_run_with_another(compiled):
    catalog = catalog_for(OPERATOR)
    run, table = replace(catalog.simulation("scaled"), hubble=0.6777), compiled("SELECT * FROM scaled.halos").tables[0]

    with pytest.raises(QueryError, match="may be a multiple, or a conversion"):
        compile_query("SELECT IN_UNIT(Rvir / 0.7, 'kpc') FROM scaled.halos", Catalog((run,), (table,)))


@pytest.mark.parametrize("test", ["sim_in_shell(X, Y, Z, 0, 0, 0, 10, 40) = 1", "sim_distance(X, Y, Z, 0, 0, 0) > 20"])
def test_a_deep_cone_beside_a_nearest_distance_is_no_light_cone(compiled, test):
    text = f"SELECT ID FROM scaled.halos WHERE sim_in_cone(X, Y, Z, 0, 0, 0, 1, 1, 1, 30, {{}}) = 1 AND {test}"

    assert "x + i * 100" in compiled(text.format(300)).warnings[0].message
    assert not compiled(text.format(50)).warnings


@on_both_engines
def test_the_advised_replicas_give_a_light_cone(halos, answer):
    shifts = BOX * np.array([*itertools.product((0, 1), repeat=3)])
    distance = np.linalg.norm(halos["place"][halos["snapnum"] == 2][:, None] + shifts, axis=2)

    found = answer(
        "WITH n AS (SELECT 0 AS i UNION ALL SELECT 1) SELECT COUNT(*) FROM scaled.halos, n a, n b, n c "
        "WHERE snapnum = 2 "
        "AND SQRT(SQUARE(X + a.i * 100) + SQUARE(Y + b.i * 100) + SQUARE(Z + c.i * 100)) BETWEEN 100 AND 150"
    )

    assert found == [((distance >= 100) & (distance <= 150)).sum()]


@pytest.mark.parametrize(
    ("values", "roles", "side"),
    [
        ("X, Y, Z + VZ / 100 AS s", "X Y s", 100),
        ("X, Y, Z + VZ / 100 - 100 * FLOOR((Z + VZ / 100) / 100) AS s", "X Y s", 100),
        ("X, Y, Z, Z + VZ / 100 AS s", "X Y Z", 100),
        ("X / 0.7 AS u, Y / 0.7 AS v, Z / 0.7 AS w", "u v w", 100 / 0.7),
        ("X, Y, Z / 0.7 AS w", "", None),
        ("X * aexp AS u, Y * aexp AS v, Z * aexp AS w", "", None),
        ("X - Y AS u, Y - Z AS v, Z - X AS w", "", None),
    ],
)
def test_a_result_has_the_box_of_its_computed_positions(compiled, values, roles, side):
    result = compiled(f"SELECT {values} FROM {WITH_TIMES}")

    assert [result.roles[axis] for axis in "xyz" if axis in result.roles] == roles.split()
    assert result.box_size == pytest.approx(side)


def test_a_result_says_which_of_its_columns_are_comoving(compiled):
    result = compiled(f"SELECT Rvir, Rvir * aexp, IN_UNIT(Rvir, 'pkpc'), Rvir / 1000, aexp FROM {WITH_TIMES}")

    assert [column.a_exponent for column in result.columns[:4]] == [1, 0, 0, 1]
    assert result.columns[1].unit == result.columns[0].unit
    assert "comoving" not in result.columns[2].description
    assert not result.columns[4].time, "nothing in a saved table says whose time a joined column tells"


def test_a_catalogue_in_redshift_space_keeps_its_box_and_its_h_in_mydb(halos, service):
    client, chosen = new_person(service).client, halos["snapnum"] == 2
    shifted = halos["place"][chosen] + np.outer(halos["vz"][chosen] / 100, [0, 0, 1])
    client.run("SELECT ID, X, Y, Z + VZ / 100 AS s, Rvir INTO mydb.seen FROM scaled.halos WHERE snapnum = 2")

    found = rows_of(
        client.sync("SELECT sim_distance(X, Y, s, 1, 2, 99), IN_UNIT(Rvir, 'kpc') FROM mydb.seen ORDER BY ID")
    )

    distance, radius = np.transpose(found)
    np.testing.assert_allclose(distance, oracles.distances(shifted, [1, 2, 99], BOX), rtol=1e-6)
    np.testing.assert_allclose(radius, halos["Rvir"][chosen] / HUBBLE, rtol=1e-6)


@pytest.mark.parametrize("volume", ["sim_volume('nook')", "1e6", "POWER(100, 3)"])
def test_a_density_of_a_table_that_fills_a_corner_of_its_box_says_so(corner, cosmotap, volume):
    assert "too low" in cosmotap("query", f"SELECT COUNT(*) / {volume} FROM nook.halos").stderr


@pytest.fixture(scope="module")
def corner(cosmotap, tmp_path_factory):
    file, rng = tmp_path_factory.mktemp("corner") / "halos.csv", np.random.default_rng(2)
    rows = np.column_stack([np.arange(3000), rng.uniform(0, 25, (3000, 3)), 10 ** rng.uniform(11, 14, 3000)])
    np.savetxt(file, rows, "%.9g", ",", header="id,x,y,z,Mvir", comments="")
    cosmotap("ingest", "nook.halos", file, "--box-size", BOX)
