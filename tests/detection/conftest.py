"""Shadows drawn from their formulas on a finer grid, without sinocal's own profiles."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

FINE = 8


def rods(column, radius, height, blur=0.7, noise=0.005, columns=300):
    """A sinogram of rods at `column` (views, rods), on a smooth object."""
    u = (np.arange(columns * FINE) + 0.5) / FINE - 0.5
    chords = np.sqrt(np.maximum(1 - ((u[:, None] - column[:, None]) / radius) ** 2, 0))
    fine = ndimage.gaussian_filter1d(np.sum(chords * height, axis=2), blur * FINE) + 0.5 * np.sin(np.pi * u / columns)
    values = fine.reshape(len(column), columns, FINE).mean(axis=2)
    return values + np.random.default_rng(0).normal(0, noise, values.shape)


def balls(centre, radius, height, noise=0.005, shape=(64, 96)):
    """A stack of balls at `centre` (views, balls, 2), as (column, row)."""
    w, u = (np.mgrid[: shape[0] * 3, : shape[1] * 3] + 0.5) / 3 - 0.5
    frames = []
    for places in centre:
        fine = sum(np.sqrt(np.maximum(1 - ((u - x) ** 2 + (w - y) ** 2) / radius**2, 0)) for x, y in places)
        frames.append(ndimage.gaussian_filter(height * fine, 0.65 * 3).reshape(shape[0], 3, -1, 3).mean(axis=(1, 3)))
    return (frames + np.random.default_rng(0).normal(0, noise, np.shape(frames))).astype(np.float32)


@pytest.fixture(scope="session")
def draw():
    """The two painters, and the paths of four markers over half a turn."""
    angle = np.linspace(0, np.pi, 60)[:, None]
    swing = np.array([1.0, 0.75, 0.55, 0.9]) * np.cos(angle + np.array([0, 1.7, 3.3, 4.6]))
    centre = np.dstack([48 + 35 * swing, np.broadcast_to([11.2, 25.5, 39.7, 53.0], swing.shape)])[::3]
    return SimpleNamespace(rods=rods, balls=balls, column=150 + 120 * swing, centre=centre)
