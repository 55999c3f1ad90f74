"""Where a hypothesis gets its detections: a table, a sinogram, or the frames of a stack."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from sinocal.detection.ball_fit import BLUR_PX
from sinocal.detection.balls import find_balls
from sinocal.detection.noise import Sinogram, weigh
from sinocal.detection.ovality import shadow_aspect
from sinocal.detection.picture import Shadows
from sinocal.detection.shadows import MarkerModel, find_shadows, learn_marker_model, trustworthy
from sinocal.detection.sizes import LEAST_COLUMNS, lone_shadows
from sinocal.detection.survey import Survey
from sinocal.detection.textured import find_by_template, learn_template
from sinocal.fitting.fit import Fit
from sinocal.fitting.on_centres import fit_centres
from sinocal.fitting.on_pixels import fit_pixels
from sinocal.fitting.start import Start
from sinocal.model import Cause, Centres, Detections, Detector, Images, NoFitError, Options, Scan, lay_out
from sinocal.model.shadow import crowded
from sinocal.support.arrays import Floats, Ints

# Shadows nearer than this share of touching are too entangled to count as two detected centres.
_RESOLVED = 0.6
# With no layout to expose them, the object's own round features are kept out by this share of the densest kind.
_DENSE = 0.6
# What an eye makes of a faint scan: about this many columns and views, or a radius of this many pixels.
_BINNED_COLUMNS, _BINNED_RADIUS = 160, 8
# A layout is learnt from about this many views. Each is averaged with those up to the next, so that all photons count.
_BINNED_VIEWS = 96


class MarkerSource(ABC):
    """Its detections and fits count the `lit` views only. `band` holds the rows of a stack that serve as a sinogram.

    It is `cluttered` if it was made to find markers among features of the object that could pass for them.
    """

    lit: Ints
    cluttered = False
    band: tuple[int, int] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def shadow_aspect(self) -> tuple[float, float] | None:
        """A ball's width over its height, with its std, where balls were seen."""
        return None

    @abstractmethod
    def detect(self, sample: int, options: Options) -> tuple[Centres, Detections]:
        """The shadows in about `sample` views, or in all if that is 0, as a table and laid out."""

    @abstractmethod
    def candidates(self) -> tuple[Centres, int]:
        """For a refusal: whatever could be a marker, by the input's own views, and how many views were searched."""

    @abstractmethod
    def fit(self, start: Start, options: Options) -> Fit:
        """The fit that suits this source and the options' method."""


class Table(MarkerSource):
    """Centres that were detected before."""

    blur: float | None = None

    def __init__(self, centres: Centres, detections: Detections) -> None:
        self.lit, self._centres, self._detections = np.arange(centres.views), centres, detections

    def detect(self, sample: int, options: Options) -> tuple[Centres, Detections]:
        return self._centres, self._detections

    def candidates(self) -> tuple[Centres, int]:
        return self._centres, len(self.lit)

    def fit(self, start: Start, options: Options) -> Fit:
        return fit_centres(start, options, self.blur)


class Balls(Table):
    """The balls in a stack, as ideal ones or by a template that is learnt in whitened frames. No frame is kept."""

    blur = BLUR_PX

    def __init__(self, scan: Scan, seen: Survey, images: Images, hint: float | None) -> None:
        whitened, small = images is not Images.BALLS, images is Images.SMALL_BALLS
        if whitened and (template := learn_template(seen.frames, seen.exposure, hint, small=small)):
            kinds = [(template.radius * template.whitener.factor, template.height)]
            centres, height, blank = find_by_template(scan, template)
        elif not whitened and seen.kinds:
            kinds = [(kind.radius, kind.height) for kind in seen.kinds]
            centres, height, blank = find_balls(scan, seen.kinds)
        else:
            raise NoFitError(Cause.NO_SHADOWS)
        if not len(centres):
            raise NoFitError(Cause.NO_SHADOWS)
        # Heights on another scale than the scan's own are no attenuations.
        known = height if seen.exposure is scan.exposure else None
        detections = lay_out(
            centres, Detector(scan.columns, scan.rows), known, height * np.asarray(centres.radius_px) ** 2
        )
        super().__init__(replace(centres, group=None), replace(detections, blank=blank))
        self.cluttered = hint is None and (whitened or seen.cluttered)
        shade = "dark" if (kinds[0][1] > 0) == (scan.exposure.beam is not None) else "bright"
        radii = " and ".join(f"{radius:.1f}" for radius, _ in kinds)
        self.notes = (f"The markers are {shade} balls of about {radii} px radius, followed in 3D.",)
        self._scan, self._exposure, self._radius = scan, seen.exposure, kinds[0][0]

    def shadow_aspect(self) -> tuple[float, float] | None:
        return shadow_aspect(self._scan, self._exposure, self._centres, self._radius)


class Lines(MarkerSource):
    """A sinogram or linogram without its blank views."""

    def __init__(self, attenuation: Floats, hint: float | None = None) -> None:
        self.detector, self.lit = Detector(attenuation.shape[1]), np.flatnonzero(np.isfinite(attenuation).any(axis=1))
        self._attenuation, self._hint = attenuation, hint
        self._latest: tuple[Centres, Ints] | None = None

    @property
    def _usable(self) -> bool:
        return len(self.lit) >= 2 and self.detector.columns >= LEAST_COLUMNS

    @cached_property
    def sinogram(self) -> Sinogram:
        return weigh(self._attenuation if len(self.lit) == len(self._attenuation) else self._attenuation[self.lit])

    @cached_property
    def learnt(self) -> MarkerModel | None:
        return learn_marker_model(self.sinogram, self._hint) if self._usable else None

    def _model(self, options: Options) -> MarkerModel:
        if self.learnt is None:
            size = f"the scan has {len(self.lit)} views with a signal, of {self.detector.columns} columns"
            raise NoFitError(Cause.NO_SHADOWS, "" if self._usable else size)
        shapes = self.learnt.shapes
        density = shapes.height / shapes.radius
        dense = (density > _DENSE * density.max()) | (options.free.least_markers > 1)
        return replace(self.learnt, shapes=shapes.select(np.flatnonzero(dense)))

    def _shadows(self, model: MarkerModel, views: Ints) -> tuple[Shadows, Floats]:
        return find_shadows(self.sinogram.select(views), model)

    def detect(self, sample: int, options: Options) -> tuple[Centres, Detections]:
        model, count = self._model(options), len(self.lit)
        views = np.sort(np.argsort(options.abscissa(count), kind="stable")[:: -(-count // (sample or count))])
        shadows, std = self._shadows(model, views)
        keep = np.isfinite(shadows.column)
        if sample and keep.any():
            keep &= trustworthy(shadows, std, options.free.least_markers)
        elif options.method != "moments":
            keep &= ~crowded(shadows.column, shadows.radius, _RESOLVED)
        if not keep.any():
            raise NoFitError(Cause.NO_SHADOWS)
        kept = np.nonzero(keep)
        radius, height = shadows.radius[kept], shadows.shapes.height[shadows.kind[kept]]
        usual = shadows.shapes.mean_radius[shadows.kind[kept]] * shadows.stretch[kept]
        centres = Centres(len(std), kept[0], shadows.column[kept], radius_px=usual, std_px=std[kept])
        self._latest = centres, views
        detections = lay_out(centres, self.detector, height, shadows.gain[kept] * radius * height)
        touching = crowded(shadows.column, shadows.radius).any(axis=1) & (options.method == "moments")
        return centres, replace(detections, view=views, crowded=np.asarray(touching))

    def candidates(self) -> tuple[Centres, int]:
        nothing = Centres(0, self.lit[:0], np.zeros(0)), self.lit[:0]
        centres, views = self._latest or (lone_shadows(self.sinogram) if self._usable else nothing)
        return replace(centres, views=len(self._attenuation), view=self.lit[views[centres.view]]), len(views)

    def fit(self, start: Start, options: Options) -> Fit:
        model = self._model(options)
        if options.method == "moments" or options.start:
            return fit_centres(start, options, model.shapes.blur)
        return fit_pixels(self.sinogram, model, start, options)


class BinnedLines(Lines):
    """For large or faint markers: their shapes and layout are learnt from a binned copy, with neighbouring views added.

    Each view is still fitted on its own, under the noise of that copy, since fine pixels often share theirs.
    """

    def __init__(self, fine: Lines) -> None:
        super().__init__(fine._attenuation, fine._hint)
        self.band, self.notes, self.warnings, self._fine = fine.band, fine.notes, fine.warnings, fine
        columns, hint = self.detector.columns, self._hint
        self.cluttered = hint is None
        self._factor = max(round(hint / _BINNED_RADIUS if hint else columns / _BINNED_COLUMNS), 2)
        # Markers that the fine pixels have made out would be lost in the binned ones.
        small = fine.learnt is not None and fine.learnt.shapes.radius.max() < 3 * self._factor
        if small or not fine._usable or columns // self._factor < LEAST_COLUMNS:
            raise NoFitError(Cause.NO_SHADOWS)
        values = fine.sinogram.values[:, : columns // self._factor * self._factor]
        self._binned = values.reshape(len(values), -1, self._factor).mean(axis=2)
        self._smoothed = weigh(ndimage.uniform_filter1d(self._binned, len(self.lit) // _BINNED_VIEWS | 1, axis=0))

    @cached_property
    def sinogram(self) -> Sinogram:
        fine, binned = self._fine.sinogram, weigh(self._binned).weight / self._factor
        return replace(fine, weight=fine.weight * min(np.median(binned) / np.median(fine.weight), 1))

    @cached_property
    def learnt(self) -> MarkerModel | None:
        model = learn_marker_model(self._smoothed, self._hint and self._hint / self._factor)
        return model and model.enlarged(self._factor)

    def _shadows(self, model: MarkerModel, views: Ints) -> tuple[Shadows, Floats]:
        binned = self._smoothed.select(views) if len(views) < len(self.lit) else weigh(self._binned)
        shadows, std = find_shadows(binned, model.enlarged(1 / self._factor))
        column = (shadows.column + 0.5) * self._factor - 0.5
        return replace(shadows, shapes=model.shapes, column=column), std * self._factor
