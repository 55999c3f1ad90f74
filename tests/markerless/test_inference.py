"""The sandwich covariance, the prior of a motion, and the choice of parameters, on residuals that are known."""

from dataclasses import dataclass

import numpy as np
import pytest

from sinocal.markerless.motion import drift_modes, likely_motion
from sinocal.markerless.moves import Move, centre_of, shifts_of, steady_beam
from sinocal.markerless.parameters import Parameter, Prior, basis_of, modes_with
from sinocal.markerless.sandwich import Linearisation, scatter
from sinocal.markerless.solver import solve
from sinocal.markerless.views import Views

ANGLE = np.linspace(0, 2 * np.pi, 90, endpoint=False)
BLANK = np.zeros((len(ANGLE), 1, 200), np.float32)
NOMINAL = steady_beam(ANGLE)
PRIOR = Prior(
    Views(BLANK, BLANK, np.arange(200.0), np.zeros(1)),
    NOMINAL,
    np.zeros((90, 2)),
    NOMINAL,
    ANGLE,
    2.0,
    0.1,
    None,
    False,
)
BLOCKS = 40


@dataclass
class Measured:
    """Each block has measured each view's shift, and claims an error of 1 px."""

    shifts: np.ndarray
    name = "measured shifts"
    reach = 100.0

    def linearised(self, beam, modes):
        basis = basis_of(modes) * modes_with(modes, Move.ACROSS)
        gradients = (shifts_of(beam)[:, 0] - self.shifts) @ basis
        scatters = [scatter(gradients, np.ones_like(gradients))]
        return Linearisation(gradients.sum(axis=0), BLOCKS * basis.T @ basis, None, scatters)


def noise(*shape):
    return np.random.default_rng(1).standard_normal(shape)


def fitted(shifts, free, held=Parameter.NONE):
    return solve([Measured(shifts + noise(BLOCKS, len(ANGLE)))], PRIOR, NOMINAL, free, held, 5)


def test_blocks_that_agree_move_the_centre():
    fit = fitted(3.0, Parameter.CENTRE)
    assert centre_of(fit.beam) == pytest.approx(3, abs=0.05) and np.sqrt(fit.common[Move.ACROSS]) < 0.06


def test_blocks_that_disagree_leave_the_prior_standing():
    fit = fitted(3.0 + 300 * np.resize([1, -1], (BLOCKS, 1)), Parameter.CENTRE)
    assert abs(centre_of(fit.beam)) < 0.02 and np.sqrt(fit.common[Move.ACROSS]) == pytest.approx(2, rel=0.01)


def test_the_error_bar_follows_the_blocks_scatter_and_not_their_claim():
    offsets = noise(BLOCKS, 1)
    std = np.sqrt(fitted(offsets, Parameter.CENTRE).common[Move.ACROSS])
    assert 1 < std / (offsets.std() / np.sqrt(BLOCKS)) < 1.7


def test_jitter_that_the_blocks_share_is_kept_and_their_own_is_shrunk_away():
    free, jitter = Parameter.CENTRE | Parameter.SHIFT, np.cos(17 * ANGLE) + np.sin(31 * ANGLE)
    assert np.std(shifts_of(fitted(jitter, free).beam)[:, 0] - jitter) < 0.2
    assert np.std(shifts_of(fitted(0.0, free).beam)[:, 0]) < 0.02


@pytest.mark.parametrize("size", [0, 0.7])
def test_a_held_motion_widens_the_error_bars_only_if_it_is_there(size):
    fit = fitted(size * np.random.default_rng(2).standard_normal(len(ANGLE)), Parameter.CENTRE, Parameter.SHIFT)
    assert fit.held_px == pytest.approx(size, abs=0.03 + 0.3 * size)


def test_models_that_contradict_each_other_widen_the_error_bar():
    models = [Measured(centre + noise(BLOCKS, len(ANGLE))) for centre in (0.0, 1.0)]
    fit = solve(models, PRIOR, NOMINAL, Parameter.CENTRE, Parameter.NONE, 5)
    assert centre_of(fit.beam) == pytest.approx(0.5, abs=0.05) and np.sqrt(fit.common[Move.ACROSS]) > 0.5


def test_a_motion_s_modes_leave_out_the_others_and_stay_unsure_where_unseen():
    others = [np.ones(len(ANGLE)), np.cos(ANGLE), np.sin(ANGLE)]
    basis, drift = drift_modes(ANGLE, others)
    assert basis.shape == (90, 87) and np.abs(np.array(others) @ basis).max() < 1e-8 and (np.diff(drift) <= 0).all()
    amounts, information = 2 * noise(87), np.diag(np.where(np.arange(87) < 5, 1e-6, 100))
    motion = likely_motion(information, information @ amounts, np.zeros(87), drift, 1.0, None)
    assert motion.sizes[0] == pytest.approx(2, rel=0.25) and (motion.variances[:5] > 3).all()
