"""Objects, as lists of solids. Each takes a generator, a radius and the half height that is seen, 0 for a slice.

The largest part comes first, and densities are relative to it.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from trials.unmarked.solids import BALL, BOX, CYLINDER, Solid


def _upright(shape, centre, half_sizes, density, turn=0.0):
    return Solid(shape, np.array(centre, float), Rotation.from_euler("z", turn).as_matrix() * half_sizes, density)


def _tumbled(random, shape, centre, half_sizes, density):
    return Solid(shape, centre, Rotation.from_quat(random.normal(size=4)).as_matrix() * half_sizes, density)


def _column(radius, height, density=1.0, ovality=1.0, turn=0.0):
    return _upright(CYLINDER, (0, 0, 0), (radius, radius * ovality, 2 * height + 20), density, turn)


def _places(random, count, radius, height):
    """Spread evenly through a cylinder. `radius` may differ from one to the next."""
    plane = radius * np.sqrt(random.random(count)) * np.exp(2j * np.pi * random.random(count))
    return np.column_stack([plane.real, plane.imag, random.uniform(-height, height, count)])


def _apart(places, radii):
    """The places and radii of those balls that touch no earlier one."""
    kept = []
    for index, (place, radius) in enumerate(zip(places, radii, strict=True)):
        if (np.linalg.norm(places[kept] - place, axis=1) > radii[kept] + radius).all():
            kept.append(index)
    return zip(places[kept], radii[kept], strict=True)


def _grains(random, count, radius, height, size, densities):
    sizes = size * random.uniform(0.5, 1.4, count)
    return [
        _tumbled(random, BALL, place, size * random.uniform(0.7, 1.2, 3), random.uniform(*densities))
        for place, size in zip(_places(random, count, radius - 1.2 * sizes, height), sizes, strict=True)
    ]


def grainy(random, radius, height):
    """A core of rock: grains and pores in a matrix."""
    ovality, size = random.uniform(0.94, 1), random.uniform(0.8, 1.2) * (0.6 * np.sqrt(radius))
    count = min(int(random.uniform(0.035, 0.09) * radius**2 * (1.5 * height + 2.5 * size) / size**3), 900)
    body = _column(radius, height, 1.0, ovality, random.uniform(0, np.pi))
    return [body, *_grains(random, count, ovality * radius, height, size, (-0.9, 1.3))]


def with_inclusions(random, radius, height):
    """The same, with a few dense blocks."""
    count = random.integers(2, 6) * max(1, round(height / radius))
    blocks = [
        _tumbled(random, BOX, place, radius * random.uniform(0.08, 0.19, 3), random.uniform(1, 2.5))
        for place in _places(random, count, 0.6 * radius, 0.75 * height)
    ]
    return grainy(random, radius, height) + blocks


def rod(random, radius, height):
    """The same at every height."""
    return [_column(radius, height, 1.0, random.uniform(0.9, 1), random.uniform(0, np.pi))]


def cells(random, radius, height):
    """A soft cloud of small sources, with a few bright ones."""
    size = 0.08 * radius
    cloud = _grains(random, 500, radius, height, size, (0.5, 1))
    return cloud + _grains(random, 20, 0.85 * radius, height, size, (1.5, 5))


def _sheet(radius, height, half_thickness):
    """Square to the rays at 0°, and wide enough to fill the field at any tilt."""
    return _upright(BOX, (0, 0, 0), (4 * radius, half_thickness, 2 * height + 20), 1.0)


def _in_sheet(random, cover, radius, height, depth, size, densities):
    count = int(cover * 4 * radius * max(height, size) / (np.pi * size**2))
    places = random.uniform(-1, 1, (count, 3)) * [radius, depth, height]
    return [
        _upright(BALL, place, np.full(3, size * random.uniform(0.55, 1.4)), random.uniform(*densities))
        for place in places
    ]


def section(random, radius, height):
    """Vesicles in a slab of ice."""
    thickness, size = radius * random.uniform(0.05, 0.09), max(radius * random.uniform(0.021, 0.03), 2.5)
    densities = np.array([0.25, 0.7]) * thickness / size
    vesicles = _in_sheet(random, random.uniform(0.15, 0.25), radius, height, thickness - size, size, densities)
    return [_sheet(radius, height, thickness), *vesicles]


def film(random, radius, height):
    """Particles on a membrane, which the axis misses by a little."""
    size, depth = random.uniform(2, 4), radius * random.uniform(-0.06, 0.06)
    particles = _in_sheet(random, random.uniform(0.08, 0.3), radius, height, random.uniform(0.5, 3), size, (0.2, 1))
    solids = [_sheet(radius, height, 3.0), *particles]
    return [solid._replace(centre=solid.centre + np.array([0, depth, 0])) for solid in solids]


def board(random, radius, height):
    """A plate square to the axis, with flat pads on both faces."""
    thickness = 0.025 * radius
    pads = [
        _upright(BOX, (x, y, thickness * random.choice([-1, 1])), (*radius * random.uniform(0.01, 0.05, 2), 1.0), 5.0)
        for x, y, _ in _places(random, random.integers(50, 90), radius, 0)
    ]
    return [_upright(BOX, (0, 0, 0), (2 * radius, 2 * radius, thickness), 1.0), *pads]
