"""Random scenes without markers."""

from dataclasses import replace
from functools import partial

import numpy as np

from sinocal.api.phantoms import simulate_scene
from sinocal.model import Detector
from sinocal.phantom.scene import Body, Grains, Motion, PointSource, Scene


def bare_scene(seed, fill=0.75, span=180, jitter=3.0, offset=0.02, rows=1, columns=None, views=None, photons=8000):
    """A grainy body, `fill` times as wide as the detector. `offset` is the axis' from the middle, in widths."""
    random, dimensions = np.random.default_rng(seed), 2 + (rows > 1)
    columns = columns or int(random.integers(400, 800) if rows == 1 else random.integers(140, 220))
    views = views or int(random.integers(180, 400) if rows == 1 else random.integers(70, 120))
    reach = fill * columns / 2
    axes = np.array([reach, reach * random.uniform(0.7, 1), 0.65 * rows])[:dimensions]
    centre = (*random.uniform(-0.05, 0.05, 2) * reach, 0.0)[:dimensions]
    smallest, density = random.uniform(0.008, 0.02) * columns * (dimensions - 1), 0.6 / reach
    grains = Grains(int(150 * fill**2), centre, tuple(0.8 * axes), (smallest, 2.5 * smallest), (-density, 2 * density))
    motion = Motion(
        views,
        0,
        span * (1 - 1 / views),
        jitter_px=jitter,
        vertical_jitter_px=jitter / 2 * (rows > 1),
        axis_offset_px=offset * columns * random.uniform(0.8, 1) * random.choice([-1, 1]),
        axis_tilt_deg=random.uniform(-2, 2) * (rows > 1),
    )
    body = Body(centre, tuple(axes), density, random.uniform(0, 180))
    return Scene(Detector(columns, rows), motion, (body,), (), photons=photons, grains=(grains,))


def _cone(scene, widths):
    distance = widths * scene.detector.columns
    return replace(scene, geometry="cone", source=PointSource(distance, distance))


KINDS = {
    "whole": bare_scene,
    "truncated": partial(bare_scene, fill=1.5),
    "truncated, full turn": partial(bare_scene, fill=1.5, span=360),
    "whole, 130°": partial(bare_scene, span=130),
    "truncated, 130°": partial(bare_scene, fill=1.5, span=130),
    "truncated, 300 photons": partial(bare_scene, fill=1.3, photons=300),
    "truncated, 25 px of jitter": partial(bare_scene, fill=1.5, jitter=25),
    "whole stack": partial(bare_scene, rows=80),
    "truncated stack": partial(bare_scene, rows=80, fill=1.5),
    "steady, whole": partial(bare_scene, jitter=0, fill=0.6, offset=0.15),
    "steady, truncated": partial(bare_scene, jitter=0, fill=1.5, offset=0.2),
    "steady, axis near the edge": partial(bare_scene, jitter=0, fill=1.7, offset=0.44, span=360),
    "steady stack": partial(bare_scene, jitter=0, rows=80, fill=1.5, offset=0.1),
    "steady, but jitters": partial(bare_scene, jitter=2, fill=1.2),
    "steady, truncated, 130°": partial(bare_scene, jitter=0, fill=1.5, span=130),
    "truncated stack, 120°": partial(bare_scene, rows=80, fill=1.5, span=120),
    "cone of 20 widths": lambda seed: _cone(bare_scene(seed), 20),
    "cone of 6 widths": lambda seed: _cone(bare_scene(seed, span=360), 6),
    "cone of 3 widths, truncated": lambda seed: _cone(bare_scene(seed, fill=1.5, span=200), 3),
}


def bare_case(kind, seed):
    """The counts, with stripes of 1% and a flux that drifts by 5%; the truth; and the options."""
    simulation, random = simulate_scene(KINDS[kind](seed), seed), np.random.default_rng(seed)
    counts, truth = np.asarray(simulation.scan, dtype=np.float32), simulation.truth
    flux = 1 + 0.05 * np.sin(np.linspace(0, random.uniform(2, 9), len(counts)))
    stripes = 1 + 0.01 * random.standard_normal(counts.shape[1:]) * (random.random(counts.shape[1:]) < 0.2)
    options = {"rig": "none", "angles": truth.angle_deg, "steady": kind.startswith("steady")}
    return (counts.T * flux).T * stripes, truth, options
