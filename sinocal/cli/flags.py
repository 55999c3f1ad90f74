"""The arguments and options that the commands share."""

from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

_FORMS = "A TIFF, HDF5, MRC, DICOM, NumPy or picture file, a scanner's own file, a folder, or a glob in quotes."
Input = Annotated[str, Argument(metavar="INPUT", help=_FORMS)]
Out = Annotated[Path, Option("--out", metavar="DIR", help="The folder for the results.")]
NoReport = Annotated[bool, Option("--no-report", help="No pictures and no page.")]
CalibrationFile = Annotated[Path, Option("--calibration", metavar="FILE", help="A calibration.json.")]
EraseMarkers = Annotated[bool, Option("--erase-markers", help="Subtract the markers' fitted shadows.")]
Mirror = Annotated[bool, Option("--mirror", help="Take the geometry of the object's mirror image.")]
Seed = Annotated[int, Option("--seed", metavar="N", min=0, help="Seeds the motion and the noise.")]


def _group(panel: str, **options: tuple[Any, object, str | None, str]) -> list[Parameter]:
    """Options named like the verbs' keywords, each from its type, default, placeholder and help."""
    group = []
    for name, (kind, default, placeholder, text) in options.items():
        option = Option(f"--{name.replace('_', '-')}", metavar=placeholder, help=text, rich_help_panel=panel)
        group.append(Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, option]))
    return group


OPENING = _group(
    "Reading the scan",
    transpose=(bool, False, None, "The sinogram is columns × views, or the stack's axis lies along the rows."),
    dataset=(str | None, None, "NAME", "The part of an HDF5 file, or the series in a DICOM folder, to read."),
)
READING = OPENING + _group(
    "Reading the scan",
    flat=(str | None, None, "F", "Open-beam frames, in any form of INPUT."),
    dark=(str | None, None, "F", "Dark frames, in any form of INPUT."),
    values=(str, "auto", "KIND", "auto, attenuation or intensity."),
)
SEARCHING = _group(
    "Solving", radius=(float | None, None, "PX", "A marker's rough radius, for when the search picks something else.")
)
TRACKING = _group(
    "Solving",
    rig=(str, "auto", "RIG", "auto, cross, free, none (no markers) or FILE.toml. A fan scan needs a file."),
    pixel_size=(float | None, None, "X", "In the rig's unit."),
    pixel_aspect=(float | None, None, "X", "A pixel's height over its width; by default the file's, or 1."),
    angles=(str | None, None, "ANGLES", "The stage's nominal angles in degrees: FILE, or FIRST:LAST, ends included."),
)
SOLVING = TRACKING + _group(
    "Solving",
    fix_angles=(bool, False, None, "Trust --angles and find shifts only; one marker is enough."),
    steady=(bool, False, None, "The stage does not jitter: one rotation centre serves all views."),
    beam=(str, "auto", "BEAM", "auto, parallel or cone. auto looks for perspective."),
    source_to_detector=(float | None, None, "X", "Nominal, in the unit of --pixel-size."),
    source_to_axis=(float | None, None, "X", "Nominal, in the same unit. It sets the scale."),
    axis_tilt=(float | None, None, "DEG", "Nominal. It says which way the axis points, and so the handedness."),
    axis_pitch=(float | None, None, "DEG", "Nominal, as in laminography. Its size is enough."),
    start=(str | None, None, "FILE", "The nominal geometry of any trajectory: ASTRA's vectors, or a calibration.json."),
    method=(str, "refined", "METHOD", "moments (closed form) or refined (maximum likelihood)."),
    fit=(str, "", "LIST", "For each view of a stack: rotation,magnification (either or both), pose or projection."),
)
