"""Moves of the geometry, and the reprojection error that each leaves."""

import numpy as np
import pytest

from sinocal.markerless.moves import Move, centre_of, moved, slant_of, steady_beam, step_between, step_of, upright
from sinocal.markerless.reprojection import Reprojection
from sinocal.markerless.views import Views

ANGLE = np.linspace(0, 2 * np.pi, 60, endpoint=False)
ONES = np.ones(len(ANGLE))


def test_a_step_is_found_again_and_the_detector_goes_on_facing_the_axis():
    beam, step = steady_beam(ANGLE, 7.0, 0.02, 0.003), np.random.default_rng(0).normal(0, 0.01, (len(ANGLE), len(Move)))
    step[:, Move.PERSPECTIVE :] = 1e-3, 0.01, 0, 0
    other = moved(beam, step)
    assert step_between(beam, other) == pytest.approx(step)
    assert centre_of(beam) == pytest.approx(7) and slant_of(other) == pytest.approx(0)


@pytest.mark.parametrize(
    ("move", "amounts", "error"),
    [
        (Move.ACROSS, ONES, 1),
        (Move.ACROSS, np.cos(ANGLE), 0),
        (Move.ACROSS, np.cos(3 * ANGLE), 0.5**0.5),
        (Move.ALONG, ONES, 0),
        (Move.TURN, 0.01 * ONES, 0),
        # The points' RMS depth is a fifth of the width.
        (Move.TURN, 0.01 * np.resize([1, -1], len(ANGLE)), 0.2),
    ],
)
def test_only_what_no_move_of_the_object_explains_is_an_error(move, amounts, error):
    blank = np.zeros((len(ANGLE), 40, 100), np.float32)
    views = Views(blank, blank, np.arange(100) - 49.5, np.arange(40) - 19.5)
    assert Reprojection.of(steady_beam(ANGLE), views).rms(step_of(move, amounts)) == pytest.approx(error, abs=0.005)


def test_upright_views_are_those_of_a_centred_and_upright_axis(seen):
    askew = moved(steady_beam(ANGLE, 6.3, 0.1), step_of(Move.ALONG, 2 * np.cos(5 * ANGLE)))
    found, expected = (upright(seen(beam), beam, 40) for beam in (askew, steady_beam(ANGLE)))
    assert np.abs((found.values - expected.values) * found.weights * expected.weights).max() < 0.1
    assert found.weights[:, 10:-10, 5:-5].min() == 1 and not found.weights[:, 0].all()
