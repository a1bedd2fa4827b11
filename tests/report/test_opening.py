"""What a reader meets first, and a figure in which nothing covers anything else."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from matplotlib import pyplot
from matplotlib.figure import Figure

import qpfit
from qpfit import profiles

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")
SAVED, DATA = Path(__file__).parents[1] / "saved", Path(__file__).parents[2] / "data"


def opening(result):
    return " ".join(result.summary().split("\nEstimates")[0].split("\nModel\n")[0].split())


def test_a_failed_fit_opens_with_its_reason_and_remedy_and_no_number():
    result = qpfit.fit(profiles.Plummer(), 0.3)
    reason, advice = opening(result).split(" Next: ")
    assert reason.startswith("NOT a good fit.") and "slope-anisotropy limit" in reason
    assert advice == "The nearest anisotropy found to work: isotropic." and result.message.endswith(advice)


def test_each_kind_opens_with_its_own_numbers_and_folds_the_rest():
    halo, stars = qpfit.fit(DATA / "mock_nfw_halo.csv"), qpfit.load_fit(SAVED / "result_v1.npz")
    assert all(f" {name} " in opening(halo) for name in ("m200", "concentration", "v_max"))
    assert "sigma_los" in opening(stars) and "members 150 stars" in opening(stars)
    shown, folded = halo._repr_html_().split("<details>", 1)
    assert "m200" in shown and "beta_inf" not in shown and "beta_inf" in folded


def test_unconstrained_estimates_are_only_named():
    r = np.geomspace(0.1, 10, 8)
    table = {"radius": r, "density": profiles.Hernquist().density(r), "beta": 0 * r, "beta_error": 0 * r + 0.3}
    result = qpfit.fit(table)
    assert not result.estimates["delta"].constrained
    assert "r_a, delta" in opening(result).split("unconstrained")[1]
    assert "\n  delta " not in result.summary().split("\nPriors")[0]


def covered(figure):
    """Labels that overlap or leave the figure, and legends that lie on points or curves."""
    figure.draw_without_rendering()
    boxes, found = [], []
    for ax in figure.axes:
        for own in (ax, *ax.child_axes):
            ticks = [tick for axis in (own.xaxis, own.yaxis) if axis.get_visible() for tick in axis._update_ticks()]
            labels = [label for tick in ticks for label in (tick.label1, tick.label2)]
            for text in (own.title, own.xaxis.label, own.yaxis.label, *own.texts, *labels):
                if text.get_visible() and text.get_text():
                    boxes.append((text.get_text(), text.get_window_extent()))
        if legend := ax.get_legend():
            box = legend.get_window_extent()
            for line in (line for line in ax.lines if line.get_transform() is ax.transData):
                if box.count_contains(ax.transData.transform(line.get_xydata())):
                    found.append((ax.get_title(), line.get_label()))
    found += [(a, b) for (a, one), (b, other) in combinations(boxes, 2) if one.overlaps(other)]
    return found + [name for name, box in boxes if figure.bbox.count_contains(box.get_points()) < 2]


def test_nothing_in_the_figure_is_covered():
    r = np.geomspace(0.05, 20, 20)
    rising = {"radius": r, "mass": profiles.Hernquist().enclosed_mass(r), "beta": -8 / (1 + r)}
    for result in (qpfit.load_fit(SAVED / "result_v1.npz"), qpfit.fit(rising)):
        assert covered(figure := result.plot()) == []
        pyplot.close(figure)


def test_the_panels_that_only_some_fits_have(short_chain, rough_intervals):
    """The command's tests leave the figure blank, so these are drawn here."""
    at_80_kpc = {"distance": 80 * u.kpc, "progress": False}
    stars = qpfit.read_stars(DATA / "mock_dwarf_velocities.csv")[:150]
    halo = {"external": profiles.NFW(1e9 * u.Msun, 1 * u.kpc), "fit_external": "mass", "self_gravity": False}
    dwarf = qpfit.fit([profiles.Plummer(scale=0.25 * u.kpc), stars], "fit", bands=10, **halo, **at_80_kpc)
    tables = [DATA / f"mock_cluster_{name}.csv" for name in ("counts", "dispersions")]
    cluster = qpfit.fit(tables, distance=8 * u.kpc, background="fit", mass_scale="fit")
    for result, panels in ((dwarf, "sky posterior external_density external_slope"), (cluster, "density dispersions")):
        for panel in panels.split():
            ax = result.plot(panel, ax=Figure().add_subplot())
            assert ax.has_data() and ax.get_ylabel(), panel
    density = dwarf.plot("external_density", ax=Figure().add_subplot()).lines[0]
    r = u.Quantity(density.get_xdata(), dwarf.model.half_light_radius.unit)
    assert density.get_ydata() == pytest.approx(dwarf.model.external_density(r).value, rel=1e-4)
