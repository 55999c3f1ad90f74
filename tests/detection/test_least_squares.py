import numpy as np
import pytest

from sinocal.detection.least_squares import inlier_weight, round_design, solve_step, weighted_step
from sinocal.model.shadow import radial_profile


def test_a_line_is_fitted_past_a_pixel_without_weight():
    design, values = np.array([[1.0, 1, 1, 1], [-1, 0, 1, 2]]), np.array([1.0, 3, 5, 99])
    step, covariance = weighted_step(design, values, np.array([1.0, 1, 1, 0]), 0)
    assert step == pytest.approx([3, 2], rel=1e-5)
    assert covariance == pytest.approx(np.diag([1 / 3, 1 / 2]), rel=1e-5)


def test_coinciding_shadows_share_a_step_however_well_they_are_measured():
    step, covariance = solve_step(np.full((2, 2), 1e20), np.full(2, 1e20), 1)
    assert step == pytest.approx([0.5, 0.5], rel=1e-4)
    assert (np.diag(covariance) > 0).all()


def test_outliers_lose_their_weight():
    assert inlier_weight(np.array([[0.0, 8, 80]]), np.array([4.0]))[0] == pytest.approx([1, 0.5, 0], abs=1e-3)


def test_the_derivatives_of_a_round_shadow_match_differences():
    profile, across, down = (
        radial_profile(lambda at: np.exp(-(at**2) / 8), 12),
        np.linspace(-6, 6, 25),
        np.full(25, 1.3),
    )

    def shadow(u, w, log_stretch):
        return profile(np.hypot(across - u, down - w) / (1.2 * np.exp(log_stretch)))

    _, *derivatives = round_design(profile, across, down, np.array(1.2))
    for derivative, step in zip(derivatives, 0.01 * np.eye(3), strict=True):
        assert derivative == pytest.approx((shadow(*step) - shadow(*-step)) / 0.02, abs=0.01)
