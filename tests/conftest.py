import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

import sinocal
from sinocal.api.phantoms import simulate_scene
from sinocal.cli import main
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
