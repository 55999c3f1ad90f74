"""The arguments and options that the commands share."""

import os
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option


def _at_home(path: Path) -> Path:
    """No shell expands --out=~/result."""
    return Path(os.path.expanduser(path))


_FORMS = "A TIFF, HDF5, MRC, DICOM, NumPy or picture file, a scanner's own file, a folder, or a glob in quotes."
Input = Annotated[str, Argument(metavar="INPUT", help=_FORMS)]
Out = Annotated[Path, Option("--out", metavar="DIR", callback=_at_home, help="The folder for the results.")]
NoReport = Annotated[bool, Option("--no-report", help="No pictures and no page.")]
CalibrationFile = Annotated[Path, Option("--calibration", metavar="FILE", help="A calibration.json, or its folder.")]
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
    transpose=(bool, False, None, "Exchange the last two axes, as for a sinogram stored as columns × views."),
    dataset=(str | None, None, "NAME", "The part of an HDF5 file, or the series in a DICOM folder, to read."),
)
READING = OPENING + _group(
    "Reading the scan",
    flat=(
        str | None,
        None,
        "F",
        "Open-beam frames, in any form of INPUT. They replace the scan's own. The word none leaves them out.",
    ),
    dark=(
        str | None,
        None,
        "F",
        "Dark frames, in any form of INPUT. They replace the scan's own. The word none leaves them out.",
    ),
    mask=(
        str | None,
        None,
        "FILE",
        "An image of the detector's size whose zeros mark pixels to ignore. For a sinogram, one row or its own shape.",
    ),
    values=(str, "auto", "KIND", "What the pixels hold: attenuation or intensity. auto decides, and says so."),
)
SEARCHING = _group(
    "Solving",
    radius=(float | None, None, "PX", "A marker's rough radius in pixels, for when the search picks something else."),
)
TRACKING = _group(
    "Solving",
    exclude=(str | None, None, "VIEWS", "Views to leave out, counted from 0, such as 0-5,17."),
    rig=(
        str,
        "auto",
        "RIG",
        "The markers: none, free (anywhere), cross (two sizes on two perpendicular lines), auto (as the data show), "
        "or a rig file. A linogram needs a file.",
    ),
    pixel_size=(float | None, None, "X", "A pixel's width. Its unit is that of all other lengths."),
    pixel_aspect=(float | None, None, "X", "A pixel's height over its width; by default the file's, or 1."),
    angles=(
        str | None,
        None,
        "ANGLES",
        "The stage's angles in degrees: a file, or FIRST:LAST for equal steps. LAST is the last view's own angle, so "
        "120 steps of 3° are 0:357. By default, the angles in the scan's files.",
    ),
)
SOLVING = TRACKING + _group(
    "Solving",
    fix_angles=(
        bool,
        False,
        None,
        "Keep the stage's angles exactly, and find only the shifts. One marker is then enough.",
    ),
    steady=(
        bool,
        False,
        None,
        "The stage and the source do not jitter or drift: one rotation centre serves all views.",
    ),
    beam=(str, "auto", "BEAM", "parallel or cone. auto takes a cone if there is perspective, or a known distance."),
    source_to_detector=(
        float | None,
        None,
        "X",
        "The nominal distance, in the unit of --pixel-size. It is taken to be right within 2%, unless the data fix it "
        "better.",
    ),
    source_to_axis=(float | None, None, "X", "The nominal distance, in the same unit. It sets the sample's scale."),
    axis_tilt=(
        float | None,
        None,
        "DEG",
        "The axis' nominal angle in the image, in degrees from upright. It says which way the axis points.",
    ),
    axis_pitch=(
        float | None,
        None,
        "DEG",
        "The axis' nominal lean towards the beam in degrees, as in laminography. Both signs are tried.",
    ),
    start=(
        str | None,
        None,
        "FILE",
        "The nominal geometry of any trajectory: ASTRA's vectors with a row per view, or a calibration.json.",
    ),
    method=(str, "refined", "METHOD", "With markers: moments (the closed form) or refined (maximum likelihood)."),
    fit=(
        str,
        "",
        "LIST",
        "What else to fit in each view of a stack with markers: rotation, magnification or both, as in a tilt series; "
        "pose, for a sample that rocks; or projection, for a C-arm.",
    ),
)
