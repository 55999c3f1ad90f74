"""Centres with gaps, outliers, extra parameters and weak angles."""

from dataclasses import replace

import numpy as np
import pytest

import sinocal
from trials.centres import centres_of
from trials.scenes import bead_scene, cross_scene, fan_scene, free_scene, rig_of
from trials.scoring import assert_accurate, errors_against


def solved(scene, centres, **options):
    return sinocal.solve(centres, detector=(scene.detector.columns, scene.detector.rows), rig=rig_of(scene), **options)


def in_field(scene, centres):
    inside = (centres.column > 0) & (centres.column < scene.detector.columns)
    return centres.select(inside & (centres.row > 0) & (centres.row < scene.detector.rows))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("make", "labels", "pose"),
    [
        (cross_scene, ("group",), 0.04),
        (fan_scene, ("group",), 1.5),
        (fan_scene, (), 1.5),
        (lambda seed: free_scene(seed, count=7), ("marker",), 0.04),
        (lambda seed: free_scene(seed, count=7), (), 0.04),
        (bead_scene, ("marker",), 0.06),
        (bead_scene, (), 0.06),
    ],
)
def test_gaps_and_outliers(make, labels, pose, seed):
    scene, random = make(seed), np.random.default_rng(seed)
    truth, centres = centres_of(scene, seed, noise=0.1, labels=labels, missing=0.08)
    wrong = random.random(len(centres)) < 0.03
    centres.column[wrong] += random.uniform(3, 40, wrong.sum()) * random.choice([-1, 1], wrong.sum())
    found = solved(scene, centres if centres.row is None else in_field(scene, centres))
    assert_accurate(found, truth, pose, 0.2, share=0.93, worst=25 * pose)
    std = found.angle_std_deg if found.source is None else found.source_std
    assert np.mean(np.abs(errors_against(found, truth)[0]) < 2 * std[found.ok]) > 0.8


@pytest.mark.parametrize("seed", range(5))
def test_short_tracks_on_a_thin_section_do_not_fold_the_scan(seed):
    scene, random = bead_scene(seed, depth=8), np.random.default_rng(seed)
    truth, centres = centres_of(scene, seed, noise=0.2, labels=("marker",))
    first = random.uniform(-0.3, 0.9, len(scene.markers))[centres.marker] * truth.views
    centres = in_field(scene, centres.select((centres.view > first) & (centres.view < first + 0.5 * truth.views)))
    assert_accurate(solved(scene, centres, fit="rotation,magnification"), truth, 2.5, 3, share=0.7, worst=6)


def test_rotation_and_magnification_per_view():
    scene, random = bead_scene(3), np.random.default_rng(3)
    rotation, scale = random.normal(0, 0.5, scene.motion.views), random.normal(1, 0.01, scene.motion.views)
    truth = replace(centres_of(scene)[0], rotation_deg=rotation - rotation.mean(), magnification=scale / scale.mean())
    found = solved(
        scene,
        in_field(scene, centres_of(scene, noise=0.05, labels=("marker",), truth=truth)[1]),
        fit="rotation,magnification",
    )
    assert found.rotation_deg == pytest.approx(truth.rotation_deg, abs=0.04)
    assert found.magnification == pytest.approx(truth.magnification, abs=1e-3)
    assert (found.axis_tilt_deg, found.axis_pitch_deg) == pytest.approx((truth.axis_tilt_deg, 0), abs=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_nearly_coplanar_beads_get_wide_error_bars_and_then_a_prior(seed):
    scene = bead_scene(seed, depth=2.5)
    truth, centres = centres_of(scene, seed, noise=0.4, labels=("marker",))
    centres = in_field(scene, centres)
    alone = solved(scene, centres)
    assert "only weakly" in " ".join(alone.warnings)
    assert alone.ok.all()
    assert np.mean(np.abs(errors_against(alone, truth)[0]) < 3 * alone.angle_std_deg) > 0.9
    helped = solved(scene, centres, angles="-60:60")
    assert "served as a prior" in " ".join(helped.notes)
    assert_accurate(helped, truth, 0.3, 0.3, worst=2)


@pytest.mark.parametrize("seed", range(4))
def test_a_small_range_is_never_confidently_wrong(seed):
    scene = free_scene(seed, span=14, views=60, count=5)
    truth, centres = centres_of(scene, seed, noise=0.1, labels=("marker",))
    found = solved(scene, centres)
    assert np.mean(np.abs(errors_against(found, truth)[0]) < 3 * found.angle_std_deg[found.ok]) > 0.9


def test_markers_on_one_line_do_not_fix_the_angles():
    scene = free_scene(0, count=4, span=100)
    scene = replace(scene, markers=tuple(replace(m, centre=(m.centre[0], 0.0)) for m in scene.markers))
    with pytest.raises(sinocal.CalibrationError):
        solved(scene, centres_of(scene, noise=0.1, labels=("marker",))[1])


def test_a_track_that_jumps_is_left_out():
    scene = free_scene(5, count=6)
    truth, centres = centres_of(scene, noise=0.05, labels=("marker",))
    centres.column[(centres.marker == 2) & (centres.view > truth.views / 2)] += 6
    found = solved(scene, centres)
    assert_accurate(found, truth, 0.02, 0.04)
    assert "Marker 2 " in " ".join(found.warnings)
