"""Tests the plots of query results."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from playwright.sync_api import expect

from tests.web.browsing import PHONE, Visitor, accessibility_faults, query_path, scrolls_sideways
from tests.web.explore.figures import axes_of, column, drawn, first_tip, saved

pytestmark = pytest.mark.usefixtures("demo")

GROUPS = "SELECT fofId, mass, disp_v, spin FROM miniMDR1.FOF WHERE snapnum = 85 ORDER BY fofId"


def plot(page, adql, **settings):
    page.goto(query_path(adql, view="plot", **settings))
    chart = page.locator("#plot .chart")
    expect(chart).to_be_visible()
    return chart


def test_a_scatter_plot_chooses_its_columns_and_scales_and_leads_to_haloes(page, tap, tmp_path):
    rows = tap.run_sync(GROUPS).to_table()
    chart = plot(page, GROUPS, colour="spin")

    axes = axes_of(chart, tmp_path)

    assert_allclose(axes.collections[0].get_offsets().T, [rows["mass"], rows["disp_v"]])
    assert_allclose(axes.collections[0].get_array(), rows["spin"])
    assert axes.get_xscale() == "log"
    assert axes.get_xlabel() == r"mass [h$^{\mathrm{-1}}$ M$_{\mathrm{\odot}}$]"
    assert accessibility_faults(page) == []
    assert f"fofId: {rows['fofId'][0]}" in first_tip(chart)
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", level=1)).to_contain_text(f"Halo {rows['fofId'][0]}")


def test_many_points_become_a_density_map_until_one_zooms_in(page, tap, tmp_path):
    adql = "SELECT x, y FROM miniMDR1.particles WHERE snapnum = 85 AND z < 20"
    rows = tap.run_sync(adql).to_table()
    chart = plot(page, adql)
    expect(chart).to_contain_text(f"A density map of {len(rows):,} rows")

    mesh = axes_of(chart, tmp_path).collections[0]
    corners = mesh.get_coordinates()
    expected = np.histogram2d(rows["y"], rows["x"], [corners[:, 0, 1], corners[0, :, 0]])[0]
    assert_array_equal(mesh.get_array().filled(0).round(), expected)

    chart.get_by_role("application").press("+")
    page.keyboard.press("+")
    expect(chart).not_to_contain_text("density map")
    axes = axes_of(chart, tmp_path)
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    inside = rows[(left < rows["x"]) & (rows["x"] < right) & (bottom < rows["y"]) & (rows["y"] < top)]
    assert len(inside) > 100
    assert set(inside["x"].tolist()) <= set(axes.collections[0].get_offsets()[:, 0])


def test_a_histogram_counts_each_row_once_for_each_colour(page, tap, tmp_path):
    adql = "SELECT mass, snapnum FROM miniMDR1.FOF WHERE snapnum IN (55, 85)"
    rows = tap.run_sync(adql).to_table()

    axes = axes_of(plot(page, adql, plot="histogram", colour="snapnum", bins=12), tmp_path)

    logarithms = np.log10(column(rows, "mass"))
    edges = np.linspace(logarithms.min(), logarithms.max(), 13)
    for snapnum in (55, 85):
        stairs = next(each for each in axes.patches if each.get_label() == f"snapnum = {snapnum}").get_data()
        assert_array_equal(stairs.values, np.histogram(logarithms[rows["snapnum"] == snapnum], edges)[0])
        assert_allclose(stairs.edges, 10**edges)


def test_a_sorted_summary_becomes_a_line_with_its_error_bars(page, tap, tmp_path):
    adql = "SELECT snapnum, COUNT(*) AS n, SQRT(COUNT(*)) AS n_error FROM miniMDR1.FOF GROUP BY snapnum ORDER BY 1"
    x, n, error = (column(tap.run_sync(adql).to_table(), name) for name in ("snapnum", "n", "n_error"))

    axes = axes_of(plot(page, adql), tmp_path)

    assert_allclose(axes.lines[0].get_xydata().T, [x, n])
    assert_allclose(np.array(axes.collections[0].get_segments())[:, :, 1].T, [n - error, n + error])


def test_a_running_median_is_numpys_and_a_shared_url_shows_the_same_view(page, visitor, tap, tmp_path):
    rows = tap.run_sync(GROUPS).to_table()
    chart = plot(page, GROUPS)
    page.get_by_label("y axis").select_option("spin")
    page.get_by_label("Running median").check()
    chart.get_by_role("button", name="Zoom in").click()
    expect(page).to_have_url(re.compile("zoom=2"))
    mine = axes_of(chart, tmp_path)

    other = visitor.context.new_page()
    other.goto(page.url)
    theirs = axes_of(other.locator("#plot .chart"), tmp_path)

    assert_allclose([theirs.get_xlim(), theirs.get_ylim()], [mine.get_xlim(), mine.get_ylim()])
    logarithms, spins = np.log10(column(rows, "mass")), column(rows, "spin")
    bins = np.digitize(logarithms, np.linspace(logarithms.min(), logarithms.max(), 16)[1:-1])
    medians = [np.median(spins[bins == each]) for each in range(15) if (bins == each).sum() >= 5]
    assert_allclose(drawn(theirs, "Median, 16 to 84%")[1], medians)


@pytest.mark.parametrize("kind", ["scatter", "histogram"])
def test_nulls_and_zeros_on_a_log_axis_are_counted_in_a_note(page, kind):
    adql = "SELECT NULLIF(snapnum, 85) - 43 AS a, aexp FROM miniMDR1.redshifts"

    chart = plot(page, adql, plot=kind, logx=1)

    expect(chart).to_contain_text("1 row with NULL")
    expect(chart).to_contain_text("2 rows at zero or below")


def test_an_empty_result_and_one_without_numbers_say_so(page):
    expect(plot(page, "SELECT mass, spin FROM miniMDR1.FOF WHERE mass < 0")).to_contain_text("returned no rows")
    page.goto(query_path("SELECT table_name FROM TAP_SCHEMA.tables", view="plot"))
    expect(page.locator("#plot")).to_contain_text("no column of numbers")


def test_odd_names_stay_text_and_long_ids_keep_their_digits_in_every_export(page, tmp_path):
    name = "<b>$x$ '''\\</b>"
    adql = f'SELECT 9007199254740993 AS id, aexp AS "{name}", zred FROM miniMDR1.redshifts'
    chart = plot(page, adql)

    assert first_tip(chart).startswith(f"id: 9007199254740993\n{name}: ")
    assert name in ElementTree.parse(saved(chart, "SVG")).getroot().itertext()
    assert axes_of(chart, tmp_path).get_xlabel() == name.replace("$", r"\$")
    picture = np.asarray(Image.open(saved(chart, "PNG")).convert("RGB"))
    assert picture.shape[1] == 2400
    assert (picture == (0x00, 0x72, 0xB2)).all(axis=2).sum() > 1000, "the data are drawn in the first colour"


def test_the_parts_of_a_label_follow_each_other_in_a_saved_svg(page):
    drawing = saved(plot(page, GROUPS), "SVG").read_text()

    page.goto("about:blank")
    page.set_content(drawing)

    spans = page.locator("text", has_text="mass [h").locator("tspan").all()
    boxes = [span.bounding_box() for span in spans]
    assert [span.text_content() for span in spans] == ["mass [h", "−1", " M", "⊙", "]"]
    assert_allclose([box["x"] + box["width"] for box in boxes[:-1]], [box["x"] for box in boxes[1:]], atol=2)
    assert boxes[1]["y"] < boxes[0]["y"] < boxes[3]["y"]


def test_a_saved_plot_still_says_that_its_data_are_synthetic(page, tmp_path):
    chart = plot(page, GROUPS)

    assert "Synthetic data." in ElementTree.parse(saved(chart, "SVG")).getroot().itertext()
    assert axes_of(chart, tmp_path).figure.get_supxlabel() == "Synthetic data."
    footer = np.asarray(Image.open(saved(chart, "PNG")).convert("L"))[-60:]
    assert footer[:, :400].min() < 100 < footer[:, 600:].min()


def test_a_plot_fits_a_dark_phone_and_a_tap_describes_a_point(browser, service):
    with Visitor(browser, service.url, viewport=PHONE, color_scheme="dark", has_touch=True) as phone:
        chart = plot(phone.page, "SELECT 3 AS a, 4 AS b", plot="scatter", x="a", y="b")
        chart.get_by_role("application").tap()

        expect(chart.locator(".chart-tip")).to_have_text("a: 3 b: 4")
        assert not scrolls_sideways(phone.page)
        assert accessibility_faults(phone.page) == []
