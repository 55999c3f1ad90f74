import os
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import sinocal
from sinocal.api.phantoms import simulate_scene
from sinocal.cli import main
from sinocal.model import Detector, Options
from sinocal.selection.fitter import Fitter
from trials.scenes import ball_scene, cross_scene, fan_scene

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    """The folder of reference scans and measured data."""
    folder = os.environ.get("SINOCAL_TEST_DATA")
    if not folder:
        pytest.skip("SINOCAL_TEST_DATA does not name the folder of reference data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def cross():
    """A cross rig over half a turn, as counts."""
    return simulate_scene(cross_scene(5, columns=520, views=120, order="stepped"), 5)


@pytest.fixture(scope="session")
def cross_result(cross):
    return sinocal.calibrate(cross.scan)


@pytest.fixture(scope="session")
def fan():
    return simulate_scene(fan_scene(3, views=40, tilt_deg=2), 3)


@pytest.fixture(scope="session")
def balls():
    return simulate_scene(ball_scene(2, views=40, size=(80, 150), radius=3.5, count=5), 2)


@pytest.fixture(scope="session")
def balls_result(balls):
    return sinocal.calibrate(balls.scan)


@pytest.fixture
def command(monkeypatch, capsys):
    """Run the command line in this process. Gives the exit status, the output and the errors."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["sinocal", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return (stop.value.code, *capsys.readouterr())

    return run


@dataclass(frozen=True)
class Turntable:
    """Markers on a jittering stage before 400 columns, whose shadows are worked out without sinocal.

    `angle` is in radians. `place` (views, markers, D) counts from the detector's middle, and has 0.05 px of noise.
    """

    points: np.ndarray
    angle: np.ndarray
    shift: np.ndarray
    place: np.ndarray

    @classmethod
    def draw(cls, dimensions=1, views=60, markers=6, seed=0, distance=np.inf, zoom=0.0):
        """`distance` is the source's from the axis, and `zoom` the std of the views' magnification."""
        random = np.random.default_rng(seed)
        spoke = np.linspace(70, 160, markers) * np.exp(2.4j * np.arange(markers))
        points = np.column_stack([spoke.real, spoke.imag, random.permutation(np.linspace(-90, 90, markers))])
        angle = np.radians(np.linspace(0, 357, views) + random.normal(0, 0.2, views))
        shift, turned = random.uniform(-3, 3, (views, dimensions)), spoke * np.exp(-1j * angle[:, None])
        place = np.dstack([turned.real, np.tile(points[:, 2], (views, 1))])[..., :dimensions]
        place = place * random.normal(1, zoom, (views, 1, 1)) + shift[:, None]
        place = place / (1 + turned.imag[..., None] / distance) + random.normal(0, 0.05, place.shape)
        return cls(points[:, : dimensions + 1], angle, shift, place)

    @property
    def detector(self):
        return Detector(400, 300 if self.place.shape[2] == 2 else 1)

    def seen_at(self, place):
        return replace(self, place=place)

    def centres(self, named=True):
        """Without the shadows whose place is NaN."""
        view, marker = np.nonzero(np.isfinite(self.place[..., 0]))
        column, *row = (self.place[view, marker] + [199.5, 149.5][: self.place.shape[2]]).T
        sizes = {"radius_px": np.full(len(view), 4.0), "std_px": np.full(len(view), 0.05)}
        return sinocal.Centres(len(self.place), view, column, *row, marker=marker if named else None, **sizes)

    def fitter(self, **options):
        return Fitter(self.centres(), self.detector, Options(**options))

    def solve(self, named=True, **options):
        return sinocal.solve(self.centres(named), detector=(400, self.detector.rows), **options)


@pytest.fixture(scope="session")
def turntable():
    """Draws a `Turntable`."""
    return Turntable.draw
