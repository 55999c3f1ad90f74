"""Steps of a geometry, their blur, and the parabola in them."""

import numpy as np
import pytest

from sinocal.markerless.frames import Frames
from sinocal.markerless.motion import drift_modes, likely_joint_variances, likely_variances
from sinocal.markerless.moves import Blur, Move, centre_of, moved, slant_of, steady_beam, step_between, step_of
from sinocal.markerless.parabola import Modes, Parabola, scatter
from sinocal.model.hypothesis import ARC, JITTER

ANGLE = np.linspace(0, 2 * np.pi, 120, endpoint=False)
ONES = np.ones(len(ANGLE))
FRAMES = Frames(np.zeros((1, 60, 100)), np.arange(100) - 49.5, np.arange(60) - 29.5, 0)
BLUR = Blur.of(steady_beam(ANGLE), FRAMES)


def test_a_step_is_found_again_and_the_detector_goes_on_facing_the_axis():
    beam, step = steady_beam(ANGLE, 7.0, 0.02, 0.003), np.random.default_rng(0).normal(0, 0.01, (len(ANGLE), len(Move)))
    step[:, Move.PERSPECTIVE :] = 1e-3, 0.01, 0, 0
    other = moved(beam, step)
    assert step_between(beam, other) == pytest.approx(step)
    assert centre_of(beam) == pytest.approx(7) and slant_of(other) == pytest.approx(0)


@pytest.mark.parametrize(
    ("move", "amounts", "blur"),
    [
        (Move.ACROSS, ONES, 1),
        (Move.ACROSS, np.cos(ANGLE), 0),
        (Move.ACROSS, np.cos(3 * ANGLE), 0.5**0.5),
        (Move.ALONG, ONES, 0),
        (Move.TURN, 0.01 * ONES, 0),
        # The cloud's RMS depth is a fifth of the width.
        (Move.TURN, 0.01 * np.resize([1, -1], len(ANGLE)), 0.2),
    ],
)
def test_only_what_no_move_of_the_object_explains_is_blur(move, amounts, blur):
    assert BLUR(step_of(move, amounts)) == pytest.approx(blur, abs=0.005)


def test_the_peak_weighs_the_data_against_the_prior():
    parabola = Parabola((Modes.one(Move.ACROSS, ONES, 1.0, now=2.0),), np.array([[3.0]]), np.array([6.0]))
    peak = parabola.peak()
    assert peak.amounts == pytest.approx([1]) and peak.covariance[0] == pytest.approx([0.25])
    assert np.mean(parabola.draws(peak)[..., Move.ACROSS] ** 2) == pytest.approx(0.25)
    assert 1 / parabola.loosened(Move.ACROSS, 2.0).information[0] == pytest.approx([1 / 3 + 4])


def test_a_held_mode_is_measured_with_the_free_ones_making_way():
    modes = Modes.one(Move.ACROSS, ONES, 100.0), Modes.one(Move.ACROSS, np.cos(2 * ANGLE), 100.0, effect=ARC)
    information = 1e4 * np.array([[2.0, 1], [1, 1]])
    parabola = Parabola(modes, information, information @ [1, 0.5])
    peak = parabola.peak()
    (departure,) = parabola.departures(peak, BLUR)
    assert peak.amounts == pytest.approx([1.25, 0]) and departure.size == pytest.approx(0.5)
    assert departure.blur_px == pytest.approx(np.sqrt(0.25**2 + 0.5**2 / 2), abs=0.005) and departure.odds > 600


@pytest.mark.parametrize(("found", "expected"), [(-0.0102, -0.01), (0.02, 0.02)])
def test_a_stated_distance_counts_on_either_side_unless_the_data_deny_it(found, expected):
    information = np.array([[0.001**-2]])
    parabola = Parabola((Modes.one(Move.PERSPECTIVE, ONES, 1.0),), information, information @ [found])
    assert parabola.with_distance(0.0, 0.01).peak().amounts == pytest.approx([expected], abs=1e-5)


@pytest.mark.parametrize("jitter", [0.0, 0.5])
def test_jitter_shows_through_noise_of_unknown_size(jitter):
    random = np.random.default_rng(1)
    scores = 4 * (random.normal(0, jitter, 2000) + random.normal(0, 0.5, (2, 2000)))
    found = scatter(JITTER, Move.ACROSS, scores, np.full((2, 2000), 4.0), BLUR)
    assert found.blur_px == pytest.approx(jitter, abs=0.1) and (found.odds > 7) == bool(jitter)


def test_drifts_leave_out_the_object_s_moves_and_stay_unsure_where_unseen():
    modes, drift = drift_modes(ANGLE, np.column_stack([np.cos(ANGLE), np.sin(ANGLE)]))
    assert np.abs(np.array([ONES, np.cos(ANGLE), np.sin(ANGLE)]) @ modes).max() < 1e-6 and (np.diff(drift) < 0).all()
    amounts = np.random.default_rng(0).normal(0, 2, len(drift))
    assert likely_variances(amounts, 0.01 + 0 * drift, drift, 1.0)[-20:].min() == pytest.approx(4, rel=0.4)
    assert likely_variances(0 * amounts, 1e6 + 0 * drift, drift, 1.0).min() > 4


@pytest.mark.parametrize("power", [1, 2])
def test_a_hidden_mode_is_expected_to_be_as_smooth_as_the_rest_of_the_drift(power):
    drift = drift_modes(ANGLE, np.zeros((len(ANGLE), 0)))[1]
    sizes = 10 * (drift / drift[0]) ** (power / 2)
    amounts, noise = sizes * np.resize([1, -1], len(drift)), np.full(len(drift), 1e-4)
    amounts[1], noise[1] = 0, 1e6
    prior = likely_joint_variances(amounts, noise, drift, 1.0, np.diag(1 / noise[:12]))
    assert np.sqrt(prior[1]) == pytest.approx(sizes[1], rel=0.6)
