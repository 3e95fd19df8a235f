"""Reads the numbers of a chart, by saving its matplotlib script and running that."""

import contextlib
import runpy
import warnings

import matplotlib as mpl
import numpy as np
from playwright.sync_api import expect

mpl.use("Agg")


def saved(chart, choice):
    chart.locator("summary").click()
    with chart.page.expect_download() as download:
        chart.get_by_role("button", name=choice).click()
    return download.value.path()


def axes_of(chart, folder):
    import matplotlib.pyplot as plt

    script = saved(chart, "matplotlib script")
    with contextlib.chdir(folder), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
        axes = runpy.run_path(script)["ax"]
    plt.close("all")
    assert any(each.stat().st_size for each in folder.glob("*.pdf"))
    return axes


def drawn(axes, label):
    """Return x and y of the line or the points with this entry in the legend."""
    artist = next(each for each in (*axes.lines, *axes.collections) if each.get_label() == label)
    return np.asarray(artist.get_xydata() if artist in axes.lines else artist.get_offsets()).T


def first_tip(chart):
    """Step to the first point by keyboard."""
    chart.get_by_role("application").press("n")
    tip = chart.locator(".chart-tip")
    expect(tip).not_to_be_empty()
    return tip.text_content()


def column(table, name):
    return np.ma.filled(np.ma.asarray(table[name]).astype(float), np.nan)
