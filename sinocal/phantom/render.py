"""What an instrument makes of the line integrals: fringes, blur, pixels and noise."""

from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from sinocal.beams import beam_of
from sinocal.model import Record, Stored
from sinocal.phantom.chords import Bodies
from sinocal.phantom.scene import Optics, Scene
from sinocal.phantom.truth import strewn
from sinocal.support.arrays import Floats
from sinocal.support.progress import tracked

_RAYS_PER_PIXEL = 8
_RAYS_PER_PIXEL_SIDE = 3
_TAIL_LENGTHS = 10


def render(scene: Scene, truth: Record, random: np.random.Generator) -> Iterator[Stored]:
    """Each view as (rows, columns): counts, or attenuation if the scene has no photons."""
    detector, stack = scene.detector, scene.detector.rows > 1
    rays = _RAYS_PER_PIXEL_SIDE if stack else _RAYS_PER_PIXEL
    u, w = ((np.arange(size * rays) + 0.5) / rays - size / 2 for size in (detector.columns, detector.rows))
    # The beam's vectors are for square pixels.
    aspect, w = detector.pixel_aspect, w * detector.pixel_aspect
    axes, blur = (0, 1)[not stack :], (scene.blur_px * rays / aspect, scene.blur_px * rays)[not stack :]
    grains = [body for part in scene.grains for body in strewn(part, random.spawn(1)[0])]
    bodies, beam = Bodies([*scene.bodies, *grains, *scene.markers]), beam_of(truth)
    for view, vectors in tracked(enumerate(beam.vectors(detector.pixel_size)), "Rendering", truth.views):
        total = bodies.integrals(vectors, beam.POINT_SOURCE, u, w if stack else np.zeros(1), view / truth.views)
        light = _light(total.astype(np.float32 if stack else float), scene.optics, rays, aspect)
        # A detector blurs and sums intensity, not attenuation.
        light = ndimage.gaussian_filter(light, blur, mode="nearest", axes=axes)
        light = light.reshape(detector.rows, -1, len(u)).mean(axis=1).reshape(detector.rows, -1, rays).mean(axis=2)
        if scene.photons:
            counts = random.poisson(np.minimum(scene.photons * light, 1e18))
            yield np.minimum(counts, 65535).astype(np.uint16) if scene.photons <= 3e4 else counts.astype(np.float32)
        else:
            yield -np.log(np.maximum(light, 1e-37)).astype(np.float32)


def _light(total: Floats, optics: Optics, rays: int, aspect: float) -> Floats:
    """The intensity that reaches the detector. Fringes come from Fresnel's propagation of the wave."""
    light = np.exp(-total)
    if optics.fringe_px:
        # Cosines continue the wave evenly beyond the edges, where a Fourier series would make it jump.
        down, across = (np.arange(size) * rays / (2 * size) for size in total.shape)
        delay = np.pi * optics.fringe_px**2 * ((down[:, None] / aspect) ** 2 + across**2)
        wave = np.sqrt(light) * np.exp(-0.5j * optics.refraction * total)
        light = np.abs(fft.idctn(fft.dctn(wave) * np.exp(-1j * delay).astype(wave.dtype))) ** 2
    if optics.tail_px:
        tail = np.exp(-np.arange(int(_TAIL_LENGTHS * optics.tail_px * rays) + 1) / (optics.tail_px * rays))
        light = ndimage.convolve1d(light, tail / tail.sum(), mode="nearest", origin=-(len(tail) // 2))
    return light
