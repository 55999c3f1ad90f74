"""With air beside it, the object's bulk says which way the values run. A beam between dark borders is no object."""

import numpy as np
import pytest
import tifffile
from scipy import special

import sinocal
from sinocal.io.outline import object_sign

TURN = np.linspace(0, np.pi, 40)[:, None, None]
U, W = np.linspace(-1, 1, 160), np.linspace(-0.4, 0.4, 64)[:, None]


def ball(distance, phase, radius, height=None):
    """Its chords in each view. Without a height it is a rod along the axis."""
    along = 0 * W if height is None else W - height
    return 2 * np.sqrt(np.maximum(radius**2 - (U - distance * np.cos(TURN + phase)) ** 2 - along**2, 0))


OBJECTS = {
    "particle": ball(0.25, 1, 0.25, 0) + ball(0.3, 2, 0.15, 0.05),
    "needle on the axis": ball(0, 0, 0.3),
    "porous core": ball(0, 0, 0.75) - sum(ball(0.6 - 0.04 * k, 2.4 * k, 0.05) for k in range(12)),
}


def zingers(values, low, high):
    random = np.random.default_rng(1)
    return np.where(random.random(values.shape) < 0.003, random.choice([low, high], values.shape), values)


KINDS = {
    "dark field": ("as attenuation", lambda depth, random: random.poisson(5000 + 8000 * depth)),
    "fluorescence": ("as attenuation", lambda depth, random: random.poisson(3 + 400 * depth)),
    "attenuation": ("as attenuation", lambda depth, random: zingers(random.normal(100 * depth, 1), -300, 600)),
    "phase": ("as attenuation", lambda depth, random: random.normal(3 * depth, 0.03)),
    "negative phase": ("negated", lambda depth, random: random.normal(-3 * depth, 0.03)),
    "transmission": ("as intensity", lambda depth, random: random.poisson(5000 * np.exp(-depth)) / 5000),
    "counts": ("as intensity", lambda depth, random: zingers(random.poisson(5000 * np.exp(-depth)), 0, 65535)),
}


@pytest.mark.parametrize("form", ["sinogram", "stack", "stack on its side"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", OBJECTS)
def test_the_air_reads_lowest(name, kind, form):
    decision, render = KINDS[kind]
    stack = render(OBJECTS[name] / OBJECTS[name].max(), np.random.default_rng(0))
    forms = {"sinogram": stack[:, 32], "stack": stack, "stack on its side": stack.swapaxes(1, 2)}
    assert decision in sinocal.read(forms[form]).notes[0]


JITTER = np.random.default_rng(2).normal(0, 0.04, TURN.shape)
BEAMS = {
    "collimated": special.ndtr((0.7 - abs(U)) / 0.01),
    "soft slits": special.ndtr((0.7 - abs(U)) / 0.08),
    "gaussian": np.exp(-((U / 0.45) ** 2)),
    "vignetted": 1 - 0.6 * U**2,
    "round aperture": (U**2 + W**2 < 0.8) * (1 - 0.4 * (U**2 + W**2)),
    "aligned and padded": abs(U - JITTER) < 0.8,
}


@pytest.mark.parametrize("depth", [0.1, 1])
@pytest.mark.parametrize("beam", BEAMS)
def test_a_beam_is_no_bright_object(beam, depth):
    counts = np.random.default_rng(0).poisson(20 + 5000 * BEAMS[beam] * np.exp(-depth * OBJECTS["particle"]))
    assert object_sign(list(counts[::8])) == 0
    assert object_sign(list(counts[:, 32:33])) == 0


def test_a_truncated_object_has_no_outline():
    depth = ball(0.1, 0, 1.5) + ball(0.5, 1, 0.1)
    assert object_sign(list(depth[::8])) == 0


@pytest.mark.parametrize("columns", [np.s_[:], np.s_[::-1], np.s_[7:], np.s_[::2]])
@pytest.mark.parametrize("name", ["measured/basalt/sinogram.tif", "rough/nanoparticle/counts.tif"])
def test_dark_pores_and_a_bright_particle(reference, name, columns):
    values = tifffile.imread(reference / name)[..., columns]
    assert "as attenuation, since the object is brighter than the air" in sinocal.read(values).notes[0]
