"""Phantom files."""

from importlib import resources
from pathlib import Path

import numpy as np

from sinocal.beams import BEAMS
from sinocal.io.rig_file import read_offsets
from sinocal.io.source import MOST_SIDE, MOST_VIEWS
from sinocal.io.toml_file import Section, read_toml
from sinocal.model import Detector
from sinocal.phantom.scene import Body, Motion, Scene
from sinocal.support.errors import InputError

_MOST_PIXELS = 2**32
_KEYS = ("geometry", "unit", "detector", "motion", "ellipse", "marker")


def shipped_phantoms() -> dict[str, Path]:
    """The phantoms that come with sinocal, by name."""
    package = Path(str(resources.files("sinocal.phantom")))
    # The wheel carries them inside the package, and a checkout at its top.
    folder = package / "scenes" if (package / "scenes").is_dir() else package.parents[1] / "phantoms"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read_scene(phantom: str | Path) -> Scene:
    """A shipped phantom by name, or a TOML file."""
    shipped = shipped_phantoms()
    path = Path(phantom) if Path(phantom).is_file() else shipped.get(str(phantom).removesuffix(".toml"))
    if path is None:
        raise InputError(f"There is no phantom '{phantom}'. Give a TOML file, or one of {', '.join(shipped)}.")
    top = read_toml(path, "phantom file")
    top.allow(*_KEYS, "distance", "bar")
    geometry = top.word("geometry", among=tuple(BEAMS))
    keys = BEAMS[geometry][1].RIG_KEYS
    top.allow(*_KEYS, *(key for key in ("distance", "bar") if key in keys))
    camera = top.section("detector").allow("columns", "rows", "pixel_size", "blur_px", "photons")
    detector = Detector(
        camera.count("columns", MOST_SIDE), camera.count("rows", MOST_SIDE, 1), camera.size("pixel_size", 1.0)
    )
    dimensions = 2 if detector.rows == 1 else 3
    if dimensions - 1 not in BEAMS[geometry]:
        raise InputError(f"{path}: a {geometry} phantom has one row. Remove 'rows'.")
    motion = _motion(top.section("motion"))
    if motion.views * detector.rows * detector.columns > _MOST_PIXELS:
        raise InputError(f"{path} asks for more than {_MOST_PIXELS:,} pixels. Use fewer views or pixels.")
    bars = [bar.allow("centre", "offsets", "tilt_deg", "radius", "density") for bar in top.sections("bar")]
    markers = [_marker(entry, dimensions) for entry in top.sections("marker")]
    markers += [marker for group, bar in enumerate(bars) for marker in _bar_markers(bar, group)]
    distance = top.size("distance") if "distance" in keys else None
    if distance is not None and any(marker.centre[0] + marker.axes[0] >= distance for marker in markers):
        raise InputError(f"{path}: a marker lies at or beyond the source. Keep x1 below the distance.")
    if camera.number("blur_px", 0.6, least=0) > 100:
        raise camera.refuse("blur_px", "at most 100")
    return Scene(
        detector=detector,
        motion=motion,
        bodies=tuple(_ellipse(entry, dimensions) for entry in top.sections("ellipse")),
        markers=tuple(markers),
        unit=top.word("unit", "px"),
        blur_px=camera.number("blur_px", 0.6),
        photons=camera.number("photons", 0.0, least=0),
        geometry=geometry,
        distance=distance,
        bars=tuple(read_offsets(bar) for bar in bars),
    )


def _motion(section: Section) -> Motion:
    sizes = ("wobble", "jitter_px", "vertical_jitter_px")
    offsets = ("axis_offset_px", "axis_tilt_deg", "axis_pitch_deg")
    section.allow("views", "first", "last", "order", *sizes, *offsets)
    return Motion(
        section.count("views", MOST_VIEWS),
        section.number("first"),
        section.number("last"),
        section.word("order", "stepped", ("stepped", "random")),
        *(section.number(key, 0.0, least=0) for key in sizes),
        *(section.number(key, 0.0) for key in offsets),
    )


def _ellipse(section: Section, dimensions: int) -> Body:
    section.allow("centre", "axes", "density", "angle_deg")
    axes = section.numbers("axes", dimensions)
    if min(axes) < 1e-12:
        raise section.refuse("axes", "above 0")
    centre = section.numbers("centre", dimensions)
    return Body(centre, axes, section.number("density"), section.number("angle_deg", 0.0))


def _marker(section: Section, dimensions: int) -> Body:
    section.allow("centre", "radius", "density", "group")
    centre, axes = section.numbers("centre", dimensions), (section.size("radius"),) * dimensions
    return Body(centre, axes, section.number("density"), group=section.count("group", 1, -1, least=-1))


def _bar_markers(section: Section, group: int) -> list[Body]:
    (x1, x2), tilt = section.numbers("centre", 2), np.radians(section.number("tilt_deg", 0.0))
    axes, density = (section.size("radius"),) * 2, section.number("density")
    return [
        Body((x1 + offset * np.sin(tilt), x2 + offset * np.cos(tilt)), axes, density, group=group)
        for offset in read_offsets(section)
    ]
