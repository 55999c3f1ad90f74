"""The initial estimates and the residual models, each on its own, on blobs that the forward model has placed."""

from dataclasses import replace

import numpy as np
import pytest

from sinocal.markerless.conjugate_rays import ConjugateRays
from sinocal.markerless.flat_sample import follow_flat_sample
from sinocal.markerless.lattice import Lattice
from sinocal.markerless.mirror_search import mirror_search
from sinocal.markerless.moves import (
    Move,
    centre_of,
    moved,
    shifts_of,
    slant_of,
    steady_beam,
    step_between,
    step_of,
    with_shifts,
)
from sinocal.markerless.neighbours import jitter, neighbouring_detail, register
from sinocal.markerless.parameters import Parameter, Prior
from sinocal.markerless.projection_matching import ProjectionMatching
from sinocal.markerless.range_conditions import Harmonics, RangeConditions
from sinocal.markerless.reprojection import Reprojection
from sinocal.markerless.sharpness import sharpest_centre
from sinocal.markerless.solver import solve
from sinocal.markerless.stated import Arc, Stage, Stated
from sinocal.markerless.volume import Filter, Volume, share_seen
from sinocal.markerless.whole_object import centre_and_shifts

TURN = np.linspace(0, 2 * np.pi, 72, endpoint=False)
CONE = replace(steady_beam(TURN, 5.3, 0.02, 1 / 250), rise=0.02)
NOTHING_STATED = Stated(None, 0.0, None, None, Stage.STEADY, Arc.NOMINAL, len(TURN) - 1)
PLACE = Parameter.CENTRE | Parameter.TILT
OF_A_CONE = PLACE | Parameter.PERSPECTIVE | Parameter.ELEVATION
SHIFTS = Parameter.SHIFT | Parameter.VERTICAL_SHIFT
JITTER = np.random.default_rng(0).normal(0, 0.7, (len(TURN), 2))


def solved(model, views, start, free, held=Parameter.NONE):
    prior = Prior(views, start, 0 * JITTER, start, start.pose[:, 0], 2.0, 0.1, None, Parameter.SHIFT not in free)
    return solve([model], prior, start, free, held, 12)


def error_px(fit, truth, views):
    return Reprojection.of(truth, views).rms(step_between(truth, fit.beam))


def test_the_mirror_search_finds_the_centre_and_the_source_s_side(seen):
    match = mirror_search(seen(CONE), TURN, NOTHING_STATED)
    assert match.centre == pytest.approx(5.3, abs=0.3) and match.perspective == pytest.approx(1 / 250, rel=0.4)
    assert match.stretch == 1 and match.is_significant


@pytest.mark.parametrize(("true", "told"), [(355, 177.5), (240, 180), (200, 355)])
def test_the_mirror_search_finds_the_arc(seen, true, told):
    views = seen(steady_beam(np.radians(np.linspace(0, true, 72)), -3.0))
    angle = np.radians(np.linspace(0, told, 72))
    match = mirror_search(views, angle, NOTHING_STATED)
    assert match.stretch * told == pytest.approx(true, rel=0.02) and match.centre == pytest.approx(-3, abs=0.4)


def test_a_scan_without_opposite_views_has_no_significant_match(seen):
    assert not mirror_search(seen(steady_beam(TURN / 3), (70, 70, 25), 500), TURN, NOTHING_STATED).is_significant


def test_neighbours_show_large_jitter_and_none_on_a_steady_stage(seen):
    found = jitter(seen(with_shifts(CONE, 4 * JITTER)), TURN, CONE.tilt)
    assert np.std(np.diff(found - 4 * JITTER, axis=0)) < 0.8
    assert jitter(seen(CONE), TURN, CONE.tilt).std() < 0.15


def test_neighbours_show_a_run_of_misplaced_views_and_a_helix(seen):
    order = np.r_[:20, 50:52, 22:72]
    assert np.flatnonzero(register(*neighbouring_detail(seen(CONE).select(order), TURN)).strangers(TURN)).tolist() == [
        20,
        21,
    ]
    helix = seen(moved(CONE, step_of(Move.ALONG, np.linspace(-25, 25, len(TURN)))), (22, 22, 50), 120)
    assert register(*neighbouring_detail(helix, TURN)).travel == pytest.approx(50, rel=0.25)


def test_a_flat_sample_s_stretch_gives_the_tilt_and_the_centre(seen):
    angle = np.radians(np.linspace(-60, 60, 41))
    tilt, path = follow_flat_sample(seen(steady_beam(angle, 4.0, 0.1), (110, 0.5, 35), 400), angle, 0.0)
    assert tilt == pytest.approx(0.1, abs=0.005) and centre_and_shifts(path[:, 0], angle)[0] == pytest.approx(
        4, abs=0.5
    )
    assert follow_flat_sample(seen(steady_beam(angle)), angle, 0.0) is None


def test_sharpness_gives_the_centre_of_a_truncated_short_arc(seen):
    angle = np.radians(np.linspace(0, 130, 72))
    centre, std = sharpest_centre(seen(steady_beam(angle, 9.0), (70, 70, 25), 200), steady_beam(angle))
    assert abs(centre - 9) < 2 * std < 10


def test_conjugate_rays_give_the_centre_the_tilt_the_distance_and_the_source_s_plane(seen):
    views = seen(CONE)
    beam = solved(ConjugateRays(views), views, steady_beam(TURN, 5.0, 0.0, 1 / 300), OF_A_CONE).beam
    assert centre_of(beam) == pytest.approx(5.3, abs=0.03) and beam.tilt == pytest.approx(0.02, abs=0.002)
    assert beam.perspective == pytest.approx(1 / 250, rel=0.05)
    assert beam.rise / beam.perspective == pytest.approx(5, abs=0.7)


def test_conjugate_rays_measure_a_slant(seen):
    views = seen(moved(CONE, step_of(Move.SLANT, np.full(len(TURN), 0.05))))
    assert slant_of(solved(ConjugateRays(views), views, CONE, OF_A_CONE | Parameter.SLANT).beam) == pytest.approx(
        0.05, abs=0.025
    )


def test_conjugate_rays_show_held_jitter_and_a_short_arc(seen):
    views = seen(with_shifts(CONE, JITTER * [1, 0]))
    assert solved(ConjugateRays(views), views, CONE, OF_A_CONE, SHIFTS).held_px == pytest.approx(0.7, rel=0.4)
    views = seen(moved(CONE, step_of(Move.TURN, -0.01 * TURN)))
    (test,) = solved(ConjugateRays(views), views, CONE, OF_A_CONE, Parameter.ARC).held
    assert test.probability > 0.999 and np.polyfit(TURN, test.step[:, Move.TURN], 1)[0] == pytest.approx(-0.01, rel=0.4)


def test_the_range_conditions_find_jitter_over_half_a_turn(seen):
    truth = with_shifts(steady_beam(TURN / 2, 2.0, 0.02), JITTER)
    views = seen(truth, (22, 22, 12))
    fit = solved(RangeConditions(views), views, steady_beam(TURN / 2, 1.5), PLACE | SHIFTS)
    assert error_px(fit, truth, views) < min(0.1, 2 * fit.error_px)


@pytest.mark.parametrize("arc", [np.pi, 2 * np.pi])
def test_the_moments_change_with_the_angle_is_right_up_to_the_arc_s_ends(arc):
    angle, orders = np.linspace(0, arc, 90), np.arange(12)
    moments = np.cos(np.outer(angle, orders) + 0.3)[:, None].astype(np.float32)
    expected = -orders * np.sin(np.outer(angle, orders) + 0.3)
    assert Harmonics(angle).by_angle(moments)[:, 0] == pytest.approx(expected, abs=0.1)


def test_projection_matching_finds_jitter_and_drift_in_a_cone(seen):
    truth = with_shifts(CONE, JITTER + np.cos(3 * TURN)[:, None])
    views = seen(truth)
    fit = solved(ProjectionMatching(views, CONE, 2.5e6), views, CONE, PLACE | SHIFTS)
    assert error_px(fit, truth, views) < 0.25 < np.std(shifts_of(truth) - shifts_of(CONE))


def test_a_volume_s_operator_has_its_adjoint_and_ignores_ramps(seen, monkeypatch):
    views, random = seen(CONE), np.random.default_rng(0)
    lattice = Lattice.around(views, CONE, 10, 1e4, None)
    weighing = Filter(views, random.random(views.values.shape, np.float32), lattice.cell, 2 * np.pi)
    volume = Volume.of(lattice, share_seen(lattice, views, CONE), weighing, CONE, 0.0)
    values = random.standard_normal((len(volume.scale), 3), np.float32)
    whole = volume.forward(values)
    other = random.standard_normal(whole.shape, np.float32)
    monkeypatch.setattr("sinocal.markerless.volume._AT_ONCE", 20_000)
    assert np.vdot(whole, other) == pytest.approx(np.vdot(values, volume.back(other)), rel=1e-3)
    ramps = random.random((len(TURN), 1, 1), np.float32) * views.u.astype(np.float32) + views.w[:, None].astype(
        np.float32
    )
    assert np.abs(weighing.coefficients(ramps[..., None])).max() < 1e-2
