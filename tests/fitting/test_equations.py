"""The normal equations, the solver and the robust adjustment, against dense least squares."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

from sinocal.beams.parallel import Parallel
from sinocal.fitting.adjust import adjust, redundancy
from sinocal.fitting.equations import Equations
from sinocal.fitting.evidence import Evidence, Prior, Terms
from sinocal.fitting.solver import Estimate, solve
from sinocal.model import Tracks
from trials.scoring import angle_errors

VIEWS, MARKERS = 12, 5
POSES, ALL = 2 * VIEWS, np.ones(VIEWS, dtype=bool)
STD = np.random.default_rng(1).uniform(0.03, 0.1, (VIEWS, MARKERS))


def true_beam(table):
    return Parallel(np.column_stack([table.angle, table.shift]), table.points)


def packed(beam):
    return np.append(beam.pose, beam.points)


def shadows(x):
    (angle, shift), (x1, x2) = x[:POSES].reshape(-1, 2).T[..., None], x[POSES:].reshape(-1, 2).T
    return (x1 * np.cos(angle) + x2 * np.sin(angle) + shift).ravel()


def jacobian(beam):
    """Of the shadows in standard deviations, by complex steps."""
    x = packed(beam)
    return np.column_stack([shadows(x + 1e-20j * step).imag / 1e-20 / STD.ravel() for step in np.eye(len(x))])


def evidence_at(beam, table):
    return Evidence(STD**-2, (table.place - beam.project()) / STD[..., None] ** 2)


def misfit(beam, table):
    return (table.place.ravel() - shadows(packed(beam))) / STD.ravel()


@pytest.fixture
def table(turntable):
    return turntable(views=VIEWS, markers=MARKERS)


def test_a_step_moves_the_shadows_as_a_dense_one_does(table):
    beam = true_beam(table)
    rows = jacobian(beam)
    dense = rows @ np.linalg.lstsq(rows, misfit(beam, table), rcond=1e-10)[0]
    poses, shared, promise = Equations(beam, evidence_at(beam, table)).step()
    assert rows @ np.append(poses, shared[: 2 * MARKERS]) == pytest.approx(dense, abs=1e-6)
    assert promise == pytest.approx(dense @ dense, rel=1e-6)


def test_shadows_that_share_their_pixels(table):
    beam, mixing = true_beam(table), np.eye(MARKERS) + 0.4 * np.eye(MARKERS, k=1)
    root, whole = mixing / STD[:, None], np.kron(np.eye(VIEWS), mixing)
    information, rows = root.swapaxes(1, 2) @ root, whole @ jacobian(beam)
    dense = rows @ np.linalg.lstsq(rows, whole @ misfit(beam, table), rcond=1e-10)[0]
    poses, shared, _ = Equations(beam, Evidence(information, information @ (table.place - beam.project()))).step()
    assert rows @ np.append(poses, shared[: 2 * MARKERS]) == pytest.approx(dense, abs=1e-6)


def test_a_prior_and_a_term_are_more_rows_of_the_dense_problem(table):
    beam, motions = true_beam(table), np.random.default_rng(2).normal(0, 0.01, (VIEWS, MARKERS, 1, 1))
    rows = np.column_stack([jacobian(beam), motions.ravel() / STD.ravel()])
    unit, away = np.eye(rows.shape[1]), np.linspace(-0.002, 0.004, VIEWS)
    rows = np.vstack([rows, unit[:POSES:2] / 0.001, unit[-1]])
    dense = np.linalg.lstsq(rows, np.concatenate([misfit(beam, table), away / 0.001, [-0.5]]), rcond=1e-10)[0]
    prior, terms = Prior(table.angle + away, 0.001), Terms(motions, np.array([0.5]))
    poses, shared, _ = Equations(beam, evidence_at(beam, table), prior, terms).step()
    assert poses[:, 0] == pytest.approx(dense[:POSES:2], abs=1e-8)
    assert shared[-1] == pytest.approx(dense[-1], abs=1e-6)


def test_the_covariance_is_the_dense_one_less_a_turn_and_a_move_of_the_sample(table):
    beam = true_beam(table)
    rows, known = jacobian(beam), Equations(beam, evidence_at(beam, table)).uncertainty(ALL)
    own = np.linalg.inv(rows[:, :POSES].T @ rows[:, :POSES])
    assert known.own.ravel() == pytest.approx(np.diag(own), rel=1e-6)
    response = own @ rows[:, :POSES].T @ rows[:, POSES:]
    by_noise = response @ np.linalg.pinv(rows, rcond=1e-10)[POSES:]
    for part, unseen in enumerate([np.ones((VIEWS, 1)), np.column_stack([np.cos(table.angle), np.sin(table.angle)])]):
        spread = (np.eye(VIEWS) - unseen @ np.linalg.pinv(unseen)) @ by_noise[part::2]
        assert known.common[:, part] == pytest.approx(np.sum(spread**2, axis=1), rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_solver_finds_the_least_squares_from_afar(table, seed):
    beam, random = true_beam(table), np.random.default_rng(seed)
    best = optimize.least_squares(lambda x: (table.place.ravel() - shadows(x)) / STD.ravel(), packed(beam))
    pose = beam.pose + random.normal(0, [np.radians(12), 20], (VIEWS, 2))
    far = Parallel(pose, beam.points + random.normal(0, 30, (MARKERS, 2)))
    found = solve(Estimate(far, evidence_at(far, table)))
    assert shadows(packed(found.beam)) == pytest.approx(shadows(best.x), abs=0.003)
    assert found.evidence.gradient == pytest.approx(evidence_at(found.beam, table).gradient, abs=1e-6)


def test_the_redundancy_counts_what_no_data_can_determine(table):
    # 60 numbers, less 24 for the poses and 10 for the markers, of which a turn and a move take 3.
    assert redundancy(true_beam(table), np.ones((VIEWS, MARKERS), dtype=bool)) == 29


def test_an_adjustment_ignores_outliers_and_measures_the_noise(turntable):
    table = turntable(views=80, markers=8)
    wrong, place = np.zeros((80, 8), dtype=bool), table.place.copy()
    wrong[np.arange(0, 80, 4), np.arange(20) % 8] = True
    place[wrong] += 8
    place[1::4, 3] = np.nan
    start = replace(true_beam(table), points=table.points + np.random.default_rng(0).normal(0, 1, (8, 2)))
    found = adjust(start, Tracks(place, np.ones((80, 8))))
    assert np.array_equal(found.deviation > 10, wrong)
    assert found.residual[wrong] == pytest.approx(np.full((20, 1), 8), abs=0.25)
    assert found.noise_px == pytest.approx(0.05, rel=0.15)
    assert np.abs(angle_errors(*np.degrees([found.beam.pose[:, 0], table.angle]))).max() < 0.05
