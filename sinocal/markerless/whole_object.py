"""An object with air on both sides: whether it is one, and the shifts that its low moments give in closed form.

In a parallel beam its centre of mass follows a sinusoid, and the sums of its rows are the same in all views
(Guizar-Sicairos and others, Optics Express 19, 2011).
"""

import numpy as np
from numpy.polynomial import polynomial
from scipy import fft, ndimage

from sinocal.beams.axis import sinusoids
from sinocal.markerless.views import Views
from sinocal.support.arrays import Floats, peak_offset, tukey

# The share of the width, at each edge, in which air is looked for.
_MARGIN = 0.015
# As shares of the object's height: how flat air is, and the faintest part of an object that counts.
_FLAT, _FAINT = 0.006, 0.02
# The mass of an object that stays in the field varies by less than this share.
_STEADY_MASS = 0.5
# The share of their power that the rows' sums must have in common.
_ALIKE = 0.8


def shadow_of(views: Views) -> tuple[float, float] | None:
    """The first and last u that the object reaches, or None unless there is air on both sides in nearly all views."""
    coverage = views.weights.mean(axis=(0, 1))
    measured = np.flatnonzero(coverage > coverage.max() / 2)
    margin = max(round(_MARGIN * len(measured)), 2)
    if len(measured) < 8 * margin:
        return None
    field = slice(measured[0], measured[-1] + 1)
    u, lines = (
        views.u[field],
        ndimage.uniform_filter(views.values[..., field].mean(axis=1), (3, margin), mode="nearest"),
    )
    first, last = margin // 2, len(u) - 1 - margin // 2
    lines -= lines[:, [first]] + (lines[:, [last]] - lines[:, [first]]) * (u - u[first]) / (u[last] - u[first])
    height, mass = np.quantile(np.abs(lines), 0.95), lines.sum(axis=1)
    rises = lines[:, [first + margin, last - margin]]
    noise = np.median(np.abs(np.diff(rises[::3], axis=0)))
    # Noise must not pass a slope for air, so a low dose is averaged over more views.
    most_noise = 2 * _FLAT * height + 1e-30
    rises = ndimage.uniform_filter1d(rises, int(np.clip(3 * (noise / most_noise) ** 2 - 2, 1, len(rises) // 4 + 1)), 0)
    is_flat = np.quantile(np.abs(rises), 0.97) < _FLAT * height + 4 * min(noise, most_noise)
    stays = np.ptp(np.quantile(mass, [0.1, 0.9])) < _STEADY_MASS * abs(np.median(mass))
    covered = np.flatnonzero(np.quantile(np.abs(lines), 0.99, axis=0) > _FAINT * height + 4 * noise)
    if not (is_flat and stays and len(covered)):
        return None
    low, high = np.clip([covered[0] - 2 * margin, covered[-1] + 2 * margin], 2 * margin, len(u) - 1 - 2 * margin)
    return float(u[low]), float(u[high])


def centres_of_mass(views: Views, shadow: tuple[float, float]) -> tuple[Floats, float]:
    """Each view's, in u. Then comes how far they may stray, given how much the mass itself does."""
    lines = views.values.mean(axis=1, dtype=float)
    air = (views.u < shadow[0]) | (views.u > shadow[1])
    lines -= polynomial.polyval(views.u, polynomial.polyfit(views.u[air], lines[:, air].T, 1))
    lines[:, air] = 0
    mass = lines.sum(axis=1) + 1e-30
    return np.clip(lines @ views.u / mass, *shadow), float(mass.std() / abs(mass.mean()) * np.ptp(shadow) / 4)


def centre_and_shifts(path: Floats, angle: Floats) -> tuple[float, Floats]:
    """From the path of one point across the axis."""
    turning = np.linalg.lstsq(sinusoids(angle), path)[0]
    return float(turning[0]), path - sinusoids(angle) @ turning


def shifts_from_row_sums(views: Views) -> Floats | None:
    """Each view's shift along the axis, or None unless the sums of its rows are alike in all views."""
    count, rows, _ = views.values.shape
    slopes = ndimage.gaussian_filter1d(views.values.mean(axis=2, dtype=float), 1, order=1, mode="nearest")
    spectra, lags = fft.rfft(slopes * tukey(rows, 0.2), 2 * rows), np.arange(-rows // 4, rows // 4 + 1)
    template = spectra[count // 2]
    for _ in range(2):
        match = fft.irfft(spectra * template.conj())
        best = lags[match[:, lags].argmax(axis=1)]
        shifts = best + peak_offset(*(match[np.arange(count), best + side] for side in (-1, 0, 1)))
        template = np.mean(spectra * np.exp(2j * np.pi * np.outer(shifts, fft.rfftfreq(2 * rows))), axis=0)
    if np.sum(np.abs(template) ** 2) <= _ALIKE * np.sum(np.abs(spectra) ** 2) / count:
        return None
    return np.asarray((shifts - shifts.mean()) * views.row_height)
