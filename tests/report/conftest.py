from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import sinocal
from sinocal.api.phantoms import simulate_scene
from sinocal.model import Detector, Scan
from sinocal.phantom.scene import Body, Motion, PointSource, Scene


@pytest.fixture(scope="session")
def lab():
    """Gives a steady cone beam's scan of a rod with one grain, and a calibration that has no markers.

    Upright, the axis is at column 45 of 81, the source's plane at row 18 of 51, and the grain at row 22. The detector
    is turned by so many `quarters`, and may have `finer` pixels.
    """

    @cache
    def render(quarters=0, finer=1, **options):
        bodies = Body((0, 0, 0), (14, 14, 90), 0.01), Body((6, -4, -1.5), (1.5, 1.5, 1.5), 0.1)
        detector, source = Detector(81 * finer, 51 * finer, 1 / finer), PointSource(400, 200, (5 * finer, -7 * finer))
        motion = Motion(48, 0, 352.5, axis_offset_px=5 * finer)
        simulation = simulate_scene(Scene(detector, motion, bodies, (), geometry="cone", source=source), 0)
        random, images = np.random.default_rng(0), np.rot90(simulation.scan, quarters, axes=(1, 2))
        (column, row), columns = simulation.truth.project(random.uniform(-8, 8, (6, 3))), detector.columns
        for turn in range(quarters):
            column, row, columns = row, columns - 1 - column, detector.columns if turn % 2 else detector.rows
        view, marker = np.indices(column.shape).reshape(2, -1)
        places = (np.array([column, row]) + random.normal(0, 1e-3, (2, *column.shape))).reshape(2, -1)
        found = sinocal.solve(
            sinocal.Centres(48, view, *places, marker=marker),
            detector=images.shape[:0:-1],
            angles="0:352.5",
            axis_tilt=90 * quarters,
            **{"fix_angles": True, "steady": True, "beam": "cone", "pixel_size": 1 / finer, **options},
        )
        none = replace(found.markers, **{name: values[:0] for name, values in vars(found.markers).items()})
        return Scan.of(images), replace(found, markers=none, layout="none", centres=None, range_conditions=())

    return render
