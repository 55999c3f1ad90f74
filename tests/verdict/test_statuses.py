"""Each status, from a scan that is built to give it in one view or a few."""

from dataclasses import replace

import numpy as np
import pytest

import sinocal
from sinocal.api.phantoms import simulate_scene
from trials.scenes import cross_scene


def flagged(found):
    assert np.array_equal(np.isnan(found.angle_deg), ~found.ok)
    return {int(view): found.status[view] for view in np.flatnonzero(~found.ok)}


@pytest.mark.parametrize("dimensions", [1, 2])
def test_all_views_of_a_clean_scan_are_ok(turntable, dimensions):
    found = turntable(dimensions).solve()
    assert (flagged(found), found.warnings) == ({}, ())


@pytest.mark.parametrize(("dimensions", "left"), [(1, 0), (1, 2), (2, 0), (2, 1)])
def test_missing(turntable, dimensions, left):
    table = turntable(dimensions)
    table.place[17, left:] = np.nan
    found = table.solve()
    assert flagged(found) == {17: "missing"}
    assert "'missing', and left without a solution: view 17" in " ".join(found.warnings)


def test_misfit(turntable):
    table = turntable(2)
    table.place[17] += np.random.default_rng(0).normal(0, 5, (6, 2))
    assert flagged(table.solve()) == {17: "misfit"}


@pytest.mark.parametrize("dimensions", [1, 2])
def test_one_outlier_does_not_cost_its_view(turntable, dimensions):
    table = turntable(dimensions)
    table.place[17, 2] += 5
    found = table.solve()
    assert flagged(found) == {}
    assert found.angle_deg[17] == pytest.approx(np.degrees(table.angle[17] - table.angle[0]), abs=0.06)


def test_ambiguous(turntable):
    # A view that is far from its course, and has a shadow against it, may be a chance match.
    table = turntable()
    table.place[17] = table.place[40]
    assert flagged(table.solve()) == {}
    table.place[17, 2] += 5
    assert flagged(table.solve()) == {17: "ambiguous"}


def test_blank(cross):
    scan = cross.scan.copy()
    scan[[0, 41]] = 0
    assert flagged(sinocal.calibrate(scan)) == {0: "blank", 41: "blank"}


def test_overlap(cross):
    column, radius = cross.truth.project()[0], cross.truth.markers.radius
    first, second = np.triu_indices(len(radius), 1)
    gap = np.min(np.abs(column[:, first] - column[:, second]) / (radius[first] + radius[second]), axis=1)
    status = sinocal.calibrate(cross.scan, method="moments").status
    assert set(status[gap < 0.6]) == {"overlap"}
    assert "ok" not in status[gap < 0.9]
    assert set(status[gap > 1.1]) == {"ok"}


def test_moved():
    scene = cross_scene(0, views=120)
    markers = (replace(scene.markers[0], slip=(5.0, -3.0)), *scene.markers[1:])
    simulation = simulate_scene(replace(scene, markers=markers), 0)
    status, column = sinocal.calibrate(simulation.scan).status, simulation.truth.project()[0]
    # Only where it stands near two others can the marker that slips hide too many of them.
    second_nearest = np.sort(np.abs(column[:, 1:] - column[:, :1]), axis=1)[:, 1]
    assert set(status[second_nearest < 8]) == {"moved"}
    assert "moved" not in status[second_nearest > 35]
