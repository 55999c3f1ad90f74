"""The arguments and options that the commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

_READING, _SOLVING = "Reading the scan", "Solving"

Input = Annotated[
    str,
    Argument(metavar="INPUT", help="A TIFF, HDF5, MRC, NumPy or PNG file, a folder of frames, or a glob in quotes."),
]
Out = Annotated[Path, Option("--out", metavar="DIR", help="The folder for the results.")]
NoReport = Annotated[bool, Option("--no-report", help="No pictures and no page.")]
CalibrationFile = Annotated[Path, Option("--calibration", metavar="FILE", help="A calibration.json.")]
EraseMarkers = Annotated[bool, Option("--erase-markers", help="Subtract the markers' fitted shadows.")]
Seed = Annotated[int, Option("--seed", metavar="N", min=0, help="Seeds the motion and the noise.")]

Flat = Annotated[
    str | None, Option("--flat", metavar="F", help="Open-beam frames, in any form of INPUT.", rich_help_panel=_READING)
]
Dark = Annotated[
    str | None, Option("--dark", metavar="F", help="Dark frames, in any form of INPUT.", rich_help_panel=_READING)
]
Values = Annotated[
    str, Option("--values", metavar="KIND", help="auto, attenuation or intensity.", rich_help_panel=_READING)
]
Transpose = Annotated[
    bool,
    Option(
        "--transpose",
        help="The sinogram is columns × views, or the stack's axis lies along the rows.",
        rich_help_panel=_READING,
    ),
]
Dataset = Annotated[
    str | None, Option("--dataset", metavar="NAME", help="The part of an HDF5 file to read.", rich_help_panel=_READING)
]

Rig = Annotated[
    str,
    Option(
        "--rig",
        metavar="RIG",
        help="auto, cross, free or FILE.toml. A fan scan needs a file.",
        rich_help_panel=_SOLVING,
    ),
]
PixelSize = Annotated[
    float | None, Option("--pixel-size", metavar="X", help="In the rig's unit.", rich_help_panel=_SOLVING)
]
Angles = Annotated[
    str | None,
    Option(
        "--angles",
        metavar="ANGLES",
        help="The stage's nominal angles in degrees: FILE, or FIRST:LAST with both ends included.",
        rich_help_panel=_SOLVING,
    ),
]
FixAngles = Annotated[
    bool,
    Option("--fix-angles", help="Trust --angles and find shifts only; one marker is enough.", rich_help_panel=_SOLVING),
]
Method = Annotated[
    str,
    Option(
        "--method",
        metavar="METHOD",
        help="moments (closed form) or refined (maximum likelihood).",
        rich_help_panel=_SOLVING,
    ),
]
Fit = Annotated[
    str,
    Option(
        "--fit",
        metavar="LIST",
        help="rotation,magnification: either or both, for each view of a stack.",
        show_default=False,
        rich_help_panel=_SOLVING,
    ),
]
