"""Beads on a section look alike from both sides of it, so a tilt series out of order can be folded in two."""

from dataclasses import replace

import numpy as np
import pytest

import sinocal
from sinocal.api.phantoms import simulate_scene
from trials.honesty import score
from trials.scenes import section_scene, tilt_order
from trials.scoring import angle_errors


def series(scheme, seed, **layout):
    """The scan and its truth, in the scheme's order."""
    simulation, order = simulate_scene(section_scene(seed, **layout), seed), tilt_order(scheme)
    per_view = {
        name: values[order] for name, values in vars(simulation.truth).items() if isinstance(values, np.ndarray)
    }
    return simulation.scan[order], replace(simulation.truth, **per_view)


@pytest.mark.parametrize("name", ["dose-symmetric", "dose-symmetric-2"])
def test_the_reference_series(reference, name):
    found = sinocal.calibrate(reference / "rough" / name / "counts.tif")
    truth = np.genfromtxt(reference / "rough" / name / "truth.csv", delimiter=",", names=True)["angle_deg"]
    assert found.ok.mean() > 0.85
    assert np.abs(angle_errors(found.angle_deg[found.ok], truth[found.ok])).max() < 0.3


@pytest.mark.parametrize("scheme", ["alternating", "pairs", "triples"])
@pytest.mark.parametrize("share", [0.2, 0.5])
def test_beads_on_both_faces_settle_each_views_side(share, scheme):
    scan, truth = series(scheme, 1, share=share)
    result = score(sinocal.calibrate(scan), truth)
    assert result.honest
    assert result.share > 0.85
    assert result.angle_deg < 0.2


def test_beads_in_one_plane_need_the_angles():
    scan, truth = series("alternating", 1, share=0)
    with pytest.raises(sinocal.CalibrationError, match="--angles"):
        sinocal.calibrate(scan)
    result = score(sinocal.calibrate(scan, angles=truth.angle_deg, fix_angles=True), truth)
    assert result.honest
    assert result.share > 0.9
