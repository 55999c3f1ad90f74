"""The commands. Each imports its stages only when it runs, so that --help answers at once."""

import inspect
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import sinocal
from sinocal.api import files
from sinocal.cli import flags
from sinocal.cli.help import Command, examples_text
from sinocal.cli.terminal import tell, warn, wrote
from sinocal.support.printable import printable

_PHANTOMS = (
    "A TOML file, or cross-paper, cross-stepped, free, fan-paper, fan-tilted, balls, beads, cone, laminography, "
    "tomosynthesis or lab-ct."
)
_HEIGHT = "In place of --row: the slice's height along the axis or over a fixed detector, in the calibration's unit."
_DEMOS = {"parallel": "cross-stepped", "fan": "fan-paper", "lab-ct": "lab-ct"}


def _command(*examples: str) -> Callable[[Any], Any]:
    return app.command(cls=Command, epilog=examples_text(*examples))


def _sharing(options: list[inspect.Parameter]) -> Callable[[Any], Any]:
    """Give a command these options, which arrive in its `**options`."""

    def share(command: Any) -> Any:
        *own, _ = inspect.signature(command).parameters.values()
        command.__signature__ = inspect.Signature([*own, *options])
        return command

    return share


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    rich_markup_mode=None,
    epilog=examples_text(
        "demo --out demo",
        "calibrate scan.tif --out result",
        "reconstruct scan.tif --calibration result --out slice",
    ),
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"sinocal {sinocal.__version__}")
        raise typer.Exit


@app.callback()
def overview(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Recover a tomography scanner's geometry from the scan itself, with a few markers on the sample or none.

    Start with calibrate. It finds the rotation centre, the axis' tilt and any motion of the sample. With markers it
    finds each view's angle too. Then open report.html.

    Exit status: 0 done; 2 bad input or usage; 3 the input was read but cannot be calibrated.
    """


def _show(calibration: "sinocal.Calibration") -> None:
    from sinocal.report.summary import choices, summary_text

    print(summary_text(calibration))
    tell(choices(calibration))
    warn(calibration.warnings)


@_command(
    "calibrate scan.tif --out result",
    "calibrate frames/ --flat flats/ --out result",
    "calibrate series.mrc --angles series.tlt --out result",
    "calibrate linogram.tif --rig bars.toml --out result",
    "calibrate sweep.tif --start nominal.txt --out result",
)
@_sharing(flags.READING + flags.SOLVING + flags.SEARCHING)
def calibrate(source: flags.Input, out: flags.Out, no_report: flags.NoReport = False, **options: Any) -> None:
    """Find a scan's geometry, with markers or without.

    Most scans need no option. Markers are used where they fit closely, and else the object itself. Without markers,
    give --angles if the views are not in equal steps or span less than half a turn, unless the scan's files hold them.

    Writes calibration.json, views.csv and report.html. With markers it adds centres.csv and markers.png, and without,
    alignment.png.
    """
    _show(sinocal.calibrate(source, no_report=no_report, out=out, **options))
    wrote(out, *files.CALIBRATE_FILES)


@_command("demo --out demo")
def demo(out: flags.Out, no_report: flags.NoReport = False) -> None:
    """Simulate and calibrate three scans, to see what sinocal does.

    The folders parallel and fan have markers, and lab-ct has none. Each gets a scan, its truth and a report.html.
    """
    from sinocal.report.summary import summary_text

    for name, phantom in _DEMOS.items():
        folder = out / name
        truth = sinocal.simulate(phantom, out=folder).truth
        rig = folder / "rig.toml" if len(truth.markers) else "auto"
        calibration = sinocal.calibrate(folder / "scan.tif", rig=rig, out=folder, no_report=no_report)
        print(f"The phantom {phantom}. {summary_text(calibration)}")
        warn(calibration.warnings)
        wrote(folder, "scan.tif", "truth.csv", "rig.toml", *files.CALIBRATE_FILES)
        print()


@_command("simulate cross-paper --out phantom", "simulate my-phantom.toml --seed 7 --out phantom")
def simulate(
    phantom: Annotated[str, typer.Argument(metavar="PHANTOM", help=_PHANTOMS)],
    out: flags.Out,
    seed: flags.Seed = 0,
) -> None:
    """Render a phantom: a scan whose geometry is known.

    Writes scan.tif and rig.toml, the nominal geometry as start.txt, and the truth as truth.json, truth.csv and
    markers.csv. Give rig.toml to calibrate as --rig.
    """
    simulation = sinocal.simulate(phantom, seed=seed, out=out)
    shape = " × ".join(map(str, simulation.scan.shape))
    print(f"Rendered a {simulation.truth.geometry} scan of {shape}, with {len(simulation.truth.markers)} markers.")
    wrote(out, *files.SIMULATE_FILES)


@_command("info scan.h5", "info 'frames/p_*.tif' --json")
@_sharing(flags.OPENING)
def info(
    source: flags.Input, as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False, **options: Any
) -> None:
    """Show a scan's shape, values, angles and distances, as read."""
    from sinocal.io.read import describe

    about = describe(source, **options)
    if as_json:
        print(json.dumps(about))
    else:
        for name, value in about.items():
            if name not in ("notes", "warnings"):
                shown = " to ".join(f"{end:g}" for end in value) if isinstance(value, list) else value
                print(f"{name:<20}{'none' if value is None else f'{value:.7g}' if isinstance(value, float) else shown}")
        tell(about["notes"])
    warn(about["warnings"])


@_command("detect sinogram.tif --out found", "detect linogram.tif --rig bars.toml --out found")
@_sharing(flags.READING + flags.TRACKING + flags.SEARCHING)
def detect(source: flags.Input, out: flags.Out, no_report: flags.NoReport = False, **options: Any) -> None:
    """Find the markers' centres in every view.

    Writes centres.csv, which solve reads, and markers.png.
    """
    centres = sinocal.detect(source, out=out, no_report=no_report, **options)
    print(f"Found {len(centres)} centres in {len(set(centres.view.tolist()))} of {centres.views} views.")
    tell(centres.notes)
    wrote(out, *files.DETECT_FILES)


@_command(
    "solve centres.csv --detector 640 --out result",
    "solve tracks.csv --detector 320x256 --fit rotation,magnification --out result",
)
@_sharing(flags.SOLVING)
def solve(
    centres: Annotated[Path, typer.Argument(metavar="CENTRES.csv", help="A table with the columns view and column.")],
    detector: Annotated[str, typer.Option(metavar="SIZE", help="Its size in pixels: COLUMNS, or COLUMNSxROWS.")],
    out: flags.Out,
    no_report: flags.NoReport = False,
    **options: Any,
) -> None:
    """Find the geometry from a table of markers' centres.

    Writes calibration.json, views.csv and report.html.
    """
    _show(sinocal.solve(centres, detector=detector, out=out, no_report=no_report, **options))
    wrote(out, *files.SOLVE_FILES)


@_command("align sinogram.tif --calibration result --erase-markers --out aligned")
@_sharing(flags.READING)
def align(
    source: flags.Input,
    calibration: flags.CalibrationFile,
    out: flags.Out,
    erase_markers: flags.EraseMarkers = False,
    mirror: flags.Mirror = False,
    **options: Any,
) -> None:
    """Resample a scan so that its axis is upright in the middle.

    The scan is read as it was for the calibration. Writes aligned.tif, with angles.txt or, for a linogram,
    sources.txt. A cone beam also gets aligned.json, the geometry of the aligned views.
    """
    shape = sinocal.align(source, calibration, erase_markers=erase_markers, mirror=mirror, out=out, **options).shape
    size = " × ".join(map(str, shape[1:]))
    middle = (shape[-1] - 1) / 2
    print(f"Aligned {shape[0]} views of {size} pixels as attenuation; the axis is upright at column {middle:g}.")
    if mirror:
        print("The angles are those of the mirror image.")
    c = sinocal.load(calibration).aligned()
    if c.detector.pixel_aspect != 1:
        print(f"The pixels are still {c.detector.pixel_aspect:.4g} times as high as wide.")
    if c.source_to_detector is not None:
        from sinocal.report.summary import has_scale

        to_detector = f"{c.source_to_detector:.6g} {c.unit} from the detector, whose middle it faces."
        if has_scale(c):
            print(f"The source circles {c.source_to_axis:.6g} {c.unit} from the axis and {to_detector}")
        else:
            print(
                f"The source circles {to_detector} With no scale known, the detector is taken to pass through the axis."
            )
        print("Use these angles, not the calibration's.")
    wrote(out, *files.ALIGN_FILES)


@_command("reconstruct lab-ct/ --calibration result --row 30 --out slice")
@_sharing(flags.READING)
def reconstruct(
    source: flags.Input,
    calibration: flags.CalibrationFile,
    out: flags.Out,
    erase_markers: flags.EraseMarkers = False,
    mirror: flags.Mirror = False,
    row: Annotated[
        int | None, typer.Option(metavar="N", help="The aligned stack's row; by default the middle.")
    ] = None,
    height: Annotated[float | None, typer.Option(metavar="X", help=_HEIGHT)] = None,
    no_report: flags.NoReport = False,
    **options: Any,
) -> None:
    """Reconstruct one slice, to judge the calibration by.

    The scan is read as it was for the calibration. Writes slice.tif and before-and-after.png.
    """
    import tifffile

    from sinocal.correct.course import course_of
    from sinocal.report.summary import rounded

    options |= {"erase_markers": erase_markers, "mirror": mirror, "row": row, "height": height, "no_report": no_report}
    rows, columns = sinocal.reconstruct(source, calibration, out=out, **options).shape
    known = sinocal.load(calibration)
    right, up, normal = course_of(known.mirrored() if mirror else known).names()
    what = "a slice of the mirror image," if mirror else "a slice of"
    print(f"Reconstructed {what} {rows} × {columns} pixels, with {right} to the right and {up} up.")
    with tifffile.TiffFile(out / "slice.tif") as file:
        place = json.loads(file.pages.first.description)
    level = f", and it lies at {normal} = {rounded(place['height'], place['pixel_size'] / 2)} {known.unit}"
    print(f"Its pixels measure {place['pixel_size']:.5g} {known.unit}{level * (known.vertical_shift_px is not None)}.")
    wrote(out, *files.RECONSTRUCT_FILES)


@_command("export result --to astra --out astra", "export result --to rtk --out rtk")
def export(
    calibration: Annotated[Path, typer.Argument(metavar="FILE", help="A calibration.json, or its folder.")],
    to: Annotated[str, typer.Option(metavar="TOOL", help="astra, imod, rtk or matrices.")],
    out: flags.Out,
    mirror: flags.Mirror = False,
) -> None:
    """Write the geometry for ASTRA, IMOD or RTK, or as matrices.

    Writes vectors.txt; alignment.xf and alignment.tlt; geometry.xml; or matrices.txt.
    """
    from sinocal.api.use import EXPORTS
    from sinocal.beams import beam_of

    views, to = len(sinocal.export(calibration, to=to, mirror=mirror, out=out)), to.lower()
    known = sinocal.load(calibration)
    kind, pixel = beam_of(known).ASTRA, known.detector
    what = {"astra": f"for ASTRA's {kind} geometry", "matrices": "as matrices"}.get(to, f"for {to.upper()}")
    print(f"Exported {views} views {what}{', mirrored' * mirror}.")
    if to == "rtk" and pixel.pixel_aspect != 1:
        print(f"Give the projections a spacing of {pixel.pixel_size:g} × {pixel.pixel_size * pixel.pixel_aspect:g}.")
    if to == "imod" and pixel.pixel_aspect != 1:
        print(f"The transforms make the pixels square, so the views need {pixel.rows * pixel.pixel_aspect:.0f} rows.")
    wrote(out, *EXPORTS[to])


@_command("batch night/*.h5 --out results", "batch night/*.h5 --scheduler tcp://127.0.0.1:8786 --out results")
@_sharing(flags.READING + flags.SOLVING + flags.SEARCHING)
def batch(
    inputs: Annotated[list[str], typer.Argument(metavar="INPUT...", help="The scans.")],
    out: flags.Out,
    workers: Annotated[int | None, typer.Option(metavar="N", help="Local processes; by default one per core.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to use instead.")] = None,
    no_report: flags.NoReport = False,
    **options: Any,
) -> None:
    """Calibrate many scans.

    Writes a folder for each scan, and summary.csv. A second run skips the scans that are done and unchanged.
    """
    from sinocal.api.batch import run_batch

    rows = run_batch(inputs, out, options | {"no_report": no_report}, workers, scheduler)
    failed = [row for row in rows if row["status"] != "ok"]
    skipped = sum("skipped" in row for row in rows)
    print(f"{len(rows) - len(failed)} of {len(rows)} scans are calibrated; {skipped} were already done.")
    print(f"Wrote summary.csv, and a folder for each scan, in {printable(str(out))}", flush=True)
    for row in failed:
        print(f"Error: {row['input']}: {row['status']}", file=sys.stderr)
    raise typer.Exit(max((row["exit_status"] for row in failed), default=0))


@_command("reproduce --out tables")
def reproduce(out: flags.Out, seed: flags.Seed = 0) -> None:
    """Repeat the two experiments of Konik and Desbat's paper.

    Writes tables.md and tables.csv, with the published figures beside sinocal's.
    """
    from dataclasses import asdict

    from sinocal.api.reproduce import reproduce as compute
    from sinocal.io.output import staged
    from sinocal.io.tables.csv_text import csv_text

    with staged(out, ("tables.md", "tables.csv")) as output:
        assert output is not None
        output.begin(f"seed {seed}")
        tables = compute(seed)
        rows = [asdict(row) for row in tables.rows]
        output.write("tables.md", tables.text())
        output.write("tables.csv", csv_text({name: [row[name] for row in rows] for name in rows[0]}))
    print(tables.text())
    wrote(out, "tables.md", "tables.csv")
