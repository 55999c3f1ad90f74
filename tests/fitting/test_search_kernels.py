from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest

from sinocal.fitting.search_kernels import matched_alone, matched_together

COLUMNS, LAGS = np.arange(50) - 24.5, np.arange(-15, 16)


@pytest.fixture
def case():
    """Five poses of four markers in two of three views. Some shadows overlap, and some miss the detector."""
    random = np.random.default_rng(0)
    overlap = random.uniform(0, 1, (2, 2, 31)).astype(np.float32) * (np.abs(LAGS) < 14)
    return SimpleNamespace(
        match=random.normal(size=(2, 3, 50)).astype(np.float32),
        overlap=overlap,
        energy=overlap[[0, 1], [0, 1], 15],
        poses=(random.integers(2, size=(6, 4)), np.array([2, 0]), random.integers(6, size=(2, 5))),
        u=random.uniform(-30, 30, (2, 5, 4)).astype(np.float32),
    )


def test_each_marker_counts_by_its_nearest_match_up_to_its_energy(case):
    (kind, views, sector), out = case.poses, np.empty((2, 5))
    matched_alone(case.match, case.energy, *case.poses, case.u, out)
    nearest = case.match[kind[sector], views[:, None, None], np.abs(case.u[..., None] - COLUMNS).argmin(axis=3)]
    assert out == pytest.approx(np.sum(np.minimum(nearest, case.energy[kind[sector]]) * (np.abs(case.u) < 24.5), 2))


def test_overlaps_count_against_a_pose_or_hide_edges(case):
    (kinds, views, sector), out, hiding = case.poses, np.empty((2, 2, 2, 5)), np.array([3.0, 5.0])
    matched_together(case.match, case.overlap, hiding, *case.poses, case.u, out)
    for row, pose in np.ndindex(2, 5):
        u, kind = case.u[row, pose], kinds[sector[row, pose]]
        inside, energy, radius = np.abs(u) < 24.5, case.energy[kind], hiding[kind]
        match = np.array([np.interp(x, COLUMNS, case.match[own, views[row]]) for x, own in zip(u, kind, strict=True)])
        pairs = list(combinations(range(4), 2))
        shared = np.array([np.interp(u[j] - u[k], LAGS, case.overlap[kind[j], kind[k]]) for j, k in pairs])
        explained = inside @ (match - energy / 2) - shared @ inside[pairs].all(axis=1)
        assert out[0, :, row, pose] == pytest.approx([explained, energy.sum() / 2 + shared.sum()], abs=1e-5)
        hidden = (np.abs(np.array([u - radius, u + radius])[..., None] - u) < radius) & ~np.eye(4, dtype=bool)
        shown = energy * (1 - hidden.any(axis=2).mean(axis=0))
        in_part = [inside @ (np.minimum(match, shown) - shown / 2), shown.sum() / 2]
        assert out[1, :, row, pose] == pytest.approx(in_part, abs=1e-5)
