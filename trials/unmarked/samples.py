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


def foam(random, radius, height):
    """Bubbles that fill much of a column."""
    size = max(radius * random.uniform(0.06, 0.13), 3)
    count = min(int(2 * radius**2 * (height + size) / size**3), 1500)
    radii = np.sort(size * random.uniform(0.45, 1.5, count))[::-1]
    bubbles = _apart(_places(random, count, radius - radii, height), radii)
    return [_column(radius, height), *(_upright(BALL, place, np.full(3, size), -1.0) for place, size in bubbles)]


def fibres(random, radius, height):
    """A bundle in resin, nearly along the axis, so that little changes with the height."""
    count, lean = random.integers(8, 60), random.choice([0.003, 0.03])
    radii = radius * random.uniform(0.15, 0.4) / np.sqrt(count) * random.uniform(0.7, 1.3, count)
    strands = []
    for place, size in _apart(_places(random, count, 0.9 * radius - radii, 0), radii):
        axes = Rotation.from_rotvec(lean * random.normal(size=3)).as_matrix() * [size, size, 2 * height + 20]
        strands.append(Solid(CYLINDER, place, axes, random.uniform(1, 3)))
    return [_column(radius, height), *strands]


def machined(random, radius, height):
    """A bored block and a few pins, in air."""
    turn, tall = random.uniform(0, np.pi), max(height * random.uniform(0.5, 1.3), 5)
    block = _upright(BOX, (0, 0, 0), (*radius * random.uniform(0.4, 0.68, 2), tall), 1.0, turn)
    radii = radius * random.uniform(0.05, 0.16, 4)
    bores = _apart(_places(random, 4, 0.4 * radius - radii, 0), radii)
    pins = [
        _tumbled(random, CYLINDER, place, radius * np.array([0.06, 0.06, 0.3]), random.uniform(1, 3))
        for place in _places(random, random.integers(2, 5), 0.68 * radius, 0.7 * height)
    ]
    return [block, *(_upright(CYLINDER, place, (size, size, tall), -1.0) for place, size in bores), *pins]


def layered(random, radius, height):
    """Beds of sediment across the axis or, as in a wound cell, shells about it."""
    if height and random.random() < 0.6:
        dip = Rotation.from_rotvec([*random.normal(0, 0.04, 2), 0]).as_matrix()
        edges = np.sort(random.uniform(-height, height, 2 * random.integers(5, 14))).reshape(-1, 2)
        layers = [
            Solid(CYLINDER, dip[:, 2] * (low + high) / 2, dip * [radius, radius, (high - low + 1) / 2], density)
            for (low, high), density in zip(edges, random.uniform(-0.4, 0.6, len(edges)), strict=True)
        ]
    else:
        layers = [
            _column(share * radius, height, 0.7 * (-1) ** index)._replace(
                centre=_places(random, 1, 0.02 * radius, 0)[0]
            )
            for index, share in enumerate(np.linspace(0.92, 0.15, 2 * random.integers(3, 6)))
        ]
    return [_column(radius, height), *layers, *_grains(random, 8, radius, height, 0.06 * radius, (0.5, 2))]


def nut(random, radius, height):
    """A shell with a kernel, which may end within the field."""
    sizes = np.array([radius, radius * random.uniform(0.8, 1), max(height * random.uniform(0.6, 1.1), 0.4 * radius)])
    lobes = _grains(random, 25, 0.7, 0.4 * bool(height), 0.2, (0.15, 0.4))
    lobes = [lobe._replace(centre=sizes * lobe.centre, axes=sizes[:, None] * lobe.axes) for lobe in lobes]
    return [_upright(BALL, (0, 0, 0), sizes, 1.0), _upright(BALL, (0, 0, 0), 0.9 * sizes, -0.95), *lobes]


def nearly_plain(random, radius, height):
    """A rod with a few faint flaws."""
    flaws = _grains(random, random.integers(3, 9), radius, 0.7 * height, 0.07 * radius, (-0.8, 0.8))
    return rod(random, radius, height) + flaws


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
