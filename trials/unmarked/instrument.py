"""What the beam and the detector make of line integrals. Images are (views, rows, columns)."""

import numpy as np
from scipy import ndimage

from trials.unmarked.stage import wander


def recorded(plan, integrals, random):
    """Counts, or line integrals with noise where the signal is not a transmission."""
    integrals = _distorted(integrals, plan.distortion_px)
    if plan.signal == "emission":
        return (random.poisson(plan.photons * _blurred(integrals, plan.blur_px)) / plan.photons).astype(np.float32)
    if plan.signal == "phase":
        noise = random.standard_normal(integrals.shape, np.float32) / np.sqrt(plan.photons)
        return (_blurred(integrals, plan.blur_px) + noise + _ramps(plan, random)).astype(np.float32)
    light = _blurred(_transmitted(plan, integrals) * _illumination(plan, random), plan.blur_px)
    for view in range(1, plan.views * bool(plan.lag)):
        light[view] += plan.lag * (light[view - 1] - light[view])
    return random.poisson(plan.photons * _gains(plan, random) * light).clip(0, 65535).astype(np.uint16)


def _blurred(images, width_px):
    return ndimage.gaussian_filter(images, (0, width_px * (images.shape[1] > 1), width_px), mode="nearest")


def _places(frame):
    """Each pixel's w and u, in halves of the detector's longer side."""
    return [(index - index.mean()) * 2 / max(frame) for index in np.indices(frame)]


def _distorted(images, edge_px):
    """A lens' barrel or cushion."""
    if not edge_px:
        return images
    w, u = _places(images.shape[1:])
    taken_from = np.indices(u.shape) + edge_px * (u**2 + w**2) * np.array([w, u])
    return np.array([ndimage.map_coordinates(image, taken_from, order=1, mode="nearest") for image in images])


def _transmitted(plan, integrals):
    # Two energies stand for a white beam's spectrum.
    light = (np.exp(-(1 + plan.hardening) * integrals) + np.exp(-(1 - plan.hardening) * integrals)) / 2
    if plan.fringes:
        # Near the sample, the transport of intensity follows the phase's curvature: here, a difference of Gaussians.
        curvature = _blurred(integrals, 1.4) - _blurred(integrals, 0.7)
        light *= np.exp(plan.fringes * curvature / np.abs(curvature).max())
    if plan.scatter:
        reach = plan.width // 3
        light += plan.scatter * ndimage.uniform_filter(light * integrals, (1, reach, reach), mode="nearest")
    return light


def _illumination(plan, random):
    w, u = _places(plan.frame)
    flux = 1 + plan.flux_drift * (wander(random, plan.views) + 0.05 * random.normal(size=plan.views))
    profile = np.exp(-plan.profile * ((u - random.uniform(-0.4, 0.4)) ** 2 + 2 * (w - random.uniform(-0.2, 0.2)) ** 2))
    light = flux[:, None, None] * profile
    if plan.moving_profile:
        # A monochromator's bands, which have moved since the flat was taken.
        bands = random.uniform(8, 30) * (w + random.uniform(0.1, 0.5) * u) + random.uniform(0, 2 * np.pi)
        moved = (2 * wander(random, plan.views) + 0.2 * random.normal(size=plan.views))[:, None, None]
        light *= 1 + plan.moving_profile * (np.sin(bands + moved) - np.sin(bands))
    return light.astype(np.float32)


def _gains(plan, random):
    """Each pixel's own, each column's, and columns or rows that are dead or nearly so."""
    columns = plan.frame[1]
    gains = 1 + plan.gain * (random.normal(size=plan.frame) + 0.5 * random.normal(size=columns))
    lines = gains if plan.dead_lines and plan.height > 1 and random.random() < 0.5 else gains.T
    lines[random.choice(len(lines), plan.dead_lines, replace=False)] *= random.choice([0, 0.3], (plan.dead_lines, 1))
    return gains


def _ramps(plan, random):
    """Phase retrieval leaves each view's offset and slopes open."""
    w, u = _places(plan.frame)
    offset, across, along = plan.ramps * random.normal(size=(3, plan.views, 1, 1))
    return offset + 0.4 * (across * u + along * w)
