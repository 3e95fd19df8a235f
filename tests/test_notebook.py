"""Runs the notebook of the paper's figures and the README's example against the real service."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
NOTEBOOK = json.loads((ROOT / "docs" / "paper-figures.ipynb").read_text(encoding="utf-8"))
CODE = [cell for cell in NOTEBOOK["cells"] if cell["cell_type"] == "code"]


@pytest.fixture(scope="module")
def notebook(service, demo):
    """Return the notebook's variables. A student would be puzzled by any warning, so there may be none."""
    import matplotlib.pyplot as plt
    import pyvo  # noqa: F401 - what its import warns of is not the notebook's doing

    plt.switch_backend("agg")
    printed = []
    variables = {"print": lambda *words: printed.append(words)}
    with warnings.catch_warnings(record=True) as caught, pytest.MonkeyPatch.context() as patch:
        warnings.simplefilter("default")
        warnings.simplefilter("ignore", ResourceWarning)
        patch.setattr(plt, "show", lambda: plt.gcf().canvas.draw())
        for cell in CODE:
            exec("".join(cell["source"]).replace("http://127.0.0.1:8000", service.url), variables)
    assert [str(each.message) for each in caught] + printed == []
    del variables["print"]
    yield variables
    plt.close("all")


def curves(figure):
    return [np.asarray(line.get_xydata()) for line in figure.axes[0].lines]


def test_it_stores_no_outputs():
    assert not any(cell["outputs"] or cell["execution_count"] for cell in CODE)


def test_it_shows_the_warnings_that_pyvo_hides(notebook, capsys):
    notebook["ask"]("SELECT COUNT(*) FROM miniMDR1.FOF")

    assert "snapshots" in capsys.readouterr().out


def test_figure_2_follows_heavier_haloes_further(notebook):
    light, _, heavy = fractions = [curve[:, 1] for curve in curves(notebook["figure_2"])]

    assert all(each[0] == 1 and (np.diff(each) <= 0).all() for each in fractions)
    assert heavy.sum() > light.sum()


def test_figure_4_shows_infall_beyond_the_virial_radius_of_clusters(notebook):
    radius, velocity = curves(notebook["figure_4"])[2].T

    assert velocity[radius > 1.2].mean() < -0.05
    assert abs(velocity[radius < 0.7].mean()) < 0.1


def test_figure_5_shows_every_particle_of_the_supercluster_in_each_view(notebook, query):
    [count] = query("SELECT MAX(np) AS n FROM miniMDR1.FOFScl")["n"].to_pylist()

    for left, right in notebook["panes"]:
        assert np.nansum(left.collections[0].get_array()) == count
        assert len(right.patches) == len(notebook["haloes"]) > 0


def test_figure_7_is_the_histogram_of_todays_masses(notebook, query):
    masses = query("SELECT mass FROM miniMDR1.FOF WHERE snapnum = 85")["mass"].to_numpy().astype(float)
    counts, _ = np.histogram(np.log10(masses), np.arange(12.8, 16, 0.2))

    assert curves(notebook["figure_7"])[0][:, 1] == pytest.approx(counts[counts > 0] / 0.2 / 100**3)


def test_the_readmes_example_gives_one_mass_for_each_snapshot(service, demo):
    code = (ROOT / "README.md").read_text().split("```python")[1].split("```")[0]

    exec(code.replace("http://127.0.0.1:8000", service.url), variables := {})

    history = variables["history"]
    assert len(set(history["snapnum"])) == len(history) > 5
    assert history["snapnum"][history["mass"].argmax()] == 85
