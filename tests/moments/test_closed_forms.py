"""The closed forms: exact without noise, singular where the paper says, and better than its tables."""

from dataclasses import replace

import numpy as np
import pytest

import sinocal
from sinocal.api.reproduce import reproduce
from sinocal.beams.line_fan import project_fan
from trials.centres import centres_of
from trials.scenes import ball_scene, cross_scene, disk, fan_scene, free_scene, rig_of
from trials.scoring import assert_accurate

METHODS = pytest.mark.parametrize("method", ["moments", "refined"])


@METHODS
@pytest.mark.parametrize("labels", [("group",), ("radius_px",), ("group", "marker")])
@pytest.mark.parametrize("seed", range(4))
def test_a_cross_is_exact(seed, labels, method):
    scene = cross_scene(seed, order="random")
    truth, centres = centres_of(scene, seed, labels=labels)
    found = sinocal.solve(centres, detector=scene.detector.columns, method=method)
    assert_accurate(found, truth, 1e-9, 1e-9, share=1, worst=1e-9)
    assert found.layout == "cross"


@METHODS
@pytest.mark.parametrize("labels", [("group",), ()])
@pytest.mark.parametrize("seed", range(4))
def test_a_fan_is_exact(seed, labels, method):
    scene = fan_scene(seed)
    truth, centres = centres_of(scene, seed, labels=labels)
    found = sinocal.solve(centres, detector=scene.detector.columns, rig=rig_of(scene), method=method)
    assert_accurate(found, truth, 1e-7, 1e-8, share=1, worst=1e-7)
    assert (found.source[0], found.shift_px[0]) == pytest.approx((0, 0), abs=1e-9)


@METHODS
@pytest.mark.parametrize("make", [free_scene, ball_scene])
def test_tracks_in_any_order_are_exact(make, method):
    scene = make(2, count=5)
    scene = replace(scene, motion=replace(scene.motion, order="random"))
    truth, centres = centres_of(scene, labels=("marker",))
    found = sinocal.solve(centres, detector=(scene.detector.columns, scene.detector.rows), method=method)
    assert_accurate(found, truth, 1e-9, 1e-9, share=1, worst=1e-8)


@METHODS
def test_a_symmetric_line_is_refused(method):
    scene = cross_scene(0, order="random", columns=640)
    markers = [disk((x, 0), 5, 1, 0) for x in (-200, 0, 200)] + [disk((0, y), 9, 1, 1) for y in (-250, 50, 200)]
    for noise in (0, 0.1):
        with pytest.raises(sinocal.CalibrationError, match="symmetric"):
            sinocal.solve(
                centres_of(replace(scene, markers=tuple(markers)), noise=noise)[1], detector=640, method=method
            )


@METHODS
@pytest.mark.parametrize("labels", [("group",), ()])
def test_bars_at_one_depth_are_refused(method, labels):
    scene = fan_scene(0)
    scene = replace(scene, markers=tuple(replace(m, centre=(100.0, m.centre[1])) for m in scene.markers))
    for noise in (0, 0.1):
        with pytest.raises(sinocal.CalibrationError, match="one depth"):
            centres = centres_of(scene, noise=noise, labels=labels)[1]
            sinocal.solve(centres, detector=scene.detector.columns, rig=rig_of(scene), method=method)


def test_the_closed_form_flags_overlaps_and_owns_up_to_its_bias(cross, fan):
    found = sinocal.calibrate(cross.scan, method="moments")
    column, radius = cross.truth.project()[0], cross.truth.markers.radius
    gap = np.abs(column[:, :, None] - column[:, None]) / (radius[:, None] + radius) + 9 * np.eye(len(radius))
    assert not found.ok[gap.min(axis=(1, 2)) < 0.9].any()
    assert found.ok[gap.min(axis=(1, 2)) > 1.1].mean() > 0.9
    assert "biased" in " ".join(sinocal.calibrate(fan.scan, rig=fan.rig, method="moments").warnings)


def test_the_papers_tables():
    for row in reproduce().rows:
        if row.noise_cm == 0:
            assert max(row.paper_estimator, row.pooled) < 1e-12
            continue
        assert 0.5 < row.paper_estimator / row.published < 2
        assert row.published / row.pooled > {"ErrA1": 7, "ErrA2": 7, "ErrLambda": 2}.get(row.quantity, 0.9)


@METHODS
@pytest.mark.parametrize(("noise_px", "published_cm"), [(0.5, 0.101), (1, 0.22), (2, 0.519)])
def test_the_papers_fan_experiment_through_solve(method, noise_px, published_cm):
    rig, errors = sinocal.simulate("fan-paper").rig, []
    points = [(1.5, o) for o in rig.bars[0]] + [(0.5, 3.2 + o) for o in rig.bars[1]]
    for random in map(np.random.default_rng, range(8)):
        source, shift = np.append(0, random.uniform(-5, 5, 29)), np.append(0, random.uniform(-0.05, 0.05, 29))
        column = 100 * project_fan(np.array(points), 10, source, shift) + random.normal(699.5, noise_px, (30, 8))
        centres = sinocal.Centres(30, np.arange(240) // 8, column.ravel(), group=np.arange(240) // 4 % 2)
        found = sinocal.solve(centres, detector=1400, rig=replace(rig, first_source=None), method=method)
        assert found.ok.mean() >= 0.9
        error = (found.source - source)[found.ok]
        errors.append(np.abs(error - error[0]).mean())
    assert np.mean(errors) < published_cm / 2
