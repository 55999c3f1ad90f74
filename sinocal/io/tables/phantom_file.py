"""Phantom files."""

from importlib import resources
from pathlib import Path

import numpy as np

from sinocal.beams import BEAMS
from sinocal.io.source import MOST_SIDE, MOST_VIEWS
from sinocal.io.tables.rig_file import read_offsets
from sinocal.io.tables.toml_file import Section, read_toml
from sinocal.model import Detector, Freedom
from sinocal.phantom.scene import ORDERS, TRAJECTORIES, Body, Grains, Motion, Optics, PointSource, Scene
from sinocal.support.errors import InputError

_MOST_PIXELS = 2**32
_KEYS = ("geometry", "unit", "detector", "motion", "ellipse", "grains", "marker")
_MOST_GRAINS = 100_000
# No photon passes this attenuation.
_OPAQUE = 200.0
_SOURCE_KEYS = ("source_to_detector", "source_to_axis", "principal_point_px", "trajectory")
_OF_A_TURN = ("axis_pitch_deg", "rocking_deg", "breathing")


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
    top.allow(*_KEYS, "distance", "bar", *_SOURCE_KEYS)
    geometry = top.word("geometry", among=tuple(BEAMS))
    keys = BEAMS[geometry][1].RIG_KEYS
    circling = Freedom.PERSPECTIVE in BEAMS[geometry][1].COMMON
    top.allow(*_KEYS, *(key for key in ("distance", "bar") if key in keys), *_SOURCE_KEYS * circling)
    camera = top.section("detector").allow(*vars(Detector(1)), "blur_px", "photons", *vars(Optics()))
    detector = _detector(camera)
    dimensions = 2 if detector.rows == 1 else 3
    if dimensions - 1 not in BEAMS[geometry]:
        raise InputError(f"{path}: a {geometry} phantom has one row. Remove 'rows'.")
    on_a_line = top.word("trajectory", "circle", TRAJECTORIES) == "line"
    motion = _motion(top.section("motion"), on_a_line)
    if motion.views * detector.rows * detector.columns > _MOST_PIXELS:
        raise InputError(f"{path} asks for more than {_MOST_PIXELS:,} pixels. Use fewer views or pixels.")
    bars = [bar.allow("centre", "offsets", "tilt_deg", "radius", "density") for bar in top.sections("bar")]
    markers = [_marker(entry, dimensions) for entry in top.sections("marker")]
    markers += [marker for group, bar in enumerate(bars) for marker in _bar_markers(bar, group)]
    distance = top.size("distance") if "distance" in keys else None
    if distance is not None and any(marker.centre[0] + marker.axes[0] >= distance for marker in markers):
        raise InputError(f"{path}: a marker lies at or beyond the source. Keep x1 below the distance.")
    for key in ("blur_px", "fringe_px", "tail_px"):
        if camera.number(key, 0.0, least=0) > 100:
            raise camera.refuse(key, "at most 100")
    if dimensions == 2 and (motion.rocking_deg or (motion.breathing and not circling)):
        raise InputError(f"{path}: one row shows no rocking or breathing. Remove those keys, or add 'rows'.")
    if dimensions == 2 and motion.sideways_wobble:
        raise InputError(f"{path}: one row shows no sideways_wobble. Remove that key, or add 'rows'.")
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
        grains=tuple(_grains(entry, dimensions) for entry in top.sections("grains")),
        optics=Optics(**{key: camera.number(key, usual, least=0) for key, usual in vars(Optics()).items()}),
        source=_source(top, markers, on_a_line) if circling else None,
    )


def _detector(camera: Section) -> Detector:
    rows, aspect = camera.count("rows", MOST_SIDE, 1), camera.size("pixel_aspect", 1.0)
    if not 0.1 <= aspect <= 10 or (rows == 1 and aspect != 1):
        raise camera.refuse("pixel_aspect", "from 0.1 to 10" if rows > 1 else "left out where there is one row")
    return Detector(camera.count("columns", MOST_SIDE), rows, camera.size("pixel_size", 1.0), aspect)


def _source(top: Section, markers: list[Body], on_a_line: bool) -> PointSource:
    distance = top.size("source_to_detector")
    foot = top.numbers("principal_point_px", 2) if "principal_point_px" in top.entries else (0.0, 0.0)
    source = PointSource(distance, top.size("source_to_axis", distance), foot, on_a_line)
    reach = (max(m.axes) + (m.centre[1] if on_a_line else np.hypot(m.centre[0], m.centre[1])) for m in markers)
    if max(reach, default=0) >= source.source_to_axis:
        raise top.refuse("source_to_axis", "beyond every marker")
    return source


def _motion(section: Section, on_a_line: bool) -> Motion:
    sizes = ("wobble", "jitter_px", "vertical_jitter_px")
    offsets = ("axis_offset_px", "axis_tilt_deg", "axis_pitch_deg")
    unsteady = {"rocking_deg": 30, "breathing": 0.3, "sideways_wobble": np.inf}
    for key, most in unsteady.items():
        if section.number(key, 0.0, least=0) > most:
            raise section.refuse(key, f"at most {most}")
    section.allow("views", "first", "last", "order", *sizes, *offsets, *unsteady)
    for key in (key for key in (_OF_A_TURN if on_a_line else ("sideways_wobble",)) if key in section.entries):
        raise section.refuse(key, f'left out {"where" if on_a_line else "unless"} the trajectory is "line"')
    return Motion(
        section.count("views", MOST_VIEWS),
        section.number("first"),
        section.number("last"),
        section.word("order", "stepped", ORDERS),
        *(section.number(key, 0.0, least=0) for key in sizes),
        *(section.number(key, 0.0) for key in (*offsets, *unsteady)),
    )


def _sizes(section: Section, key: str, length: int) -> tuple[float, ...]:
    if min(sizes := section.numbers(key, length)) < 1e-12:
        raise section.refuse(key, "above 0")
    return sizes


def _ellipse(section: Section, dimensions: int) -> Body:
    section.allow("centre", "axes", "density", "angle_deg")
    centre, axes = section.numbers("centre", dimensions), _sizes(section, "axes", dimensions)
    return Body(centre, axes, section.number("density"), section.number("angle_deg", 0.0))


def _grains(section: Section, dimensions: int) -> Grains:
    section.allow("count", "centre", "axes", "radii", "densities")
    region = section.numbers("centre", dimensions), _sizes(section, "axes", dimensions)
    ranges = _sizes(section, "radii", 2), section.numbers("densities", 2)
    return Grains(section.count("count", _MOST_GRAINS), *region, *ranges)


def _marker(section: Section, dimensions: int) -> Body:
    section.allow("centre", "radius", "axes", "angle_deg", "density", "group", "slip", "slip_at")
    given = section.entries
    if "radius" in given and "axes" in given:
        raise section.refuse("axes", "left out beside a 'radius'")
    axes = _sizes(section, "axes", dimensions) if "axes" in given else (section.size("radius"),) * dimensions
    if section.number("slip_at", 0.5, least=0) > 1:
        raise section.refuse("slip_at", "a share of the views, from 0 to 1")
    return Body(
        section.numbers("centre", dimensions),
        axes,
        _OPAQUE / min(axes) if str(given.get("density")).strip().lower() == "opaque" else section.number("density"),
        section.number("angle_deg", 0.0),
        section.count("group", 1, -1, least=-1),
        section.numbers("slip", dimensions) if "slip" in given else (),
        section.number("slip_at", 0.5),
    )


def _bar_markers(section: Section, group: int) -> list[Body]:
    (x1, x2), tilt = section.numbers("centre", 2), np.radians(section.number("tilt_deg", 0.0))
    axes, density = (section.size("radius"),) * 2, section.number("density")
    return [
        Body((x1 + offset * np.sin(tilt), x2 + offset * np.cos(tilt)), axes, density, group=group)
        for offset in read_offsets(section)
    ]
