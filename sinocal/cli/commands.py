"""The commands. Each imports its stages only when it runs, so that --help answers at once."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

import sinocal
from sinocal.cli import flags
from sinocal.cli.terminal import tell, warn, wrote

_RESULTS = ("calibration.json", "views.csv", "centres.csv", "markers.png", "report.html")


def _examples(*lines: str) -> str:
    return "Examples:\n\n" + "\n\n".join(f"sinocal {line}" for line in lines)


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog=_examples("demo --out demo", "calibrate scan.tif --out result"),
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
    """Recover a tomography scanner's geometry from the shadows of a few markers.

    Exit status: 0 done; 2 bad input or usage; 3 the input was read but cannot be calibrated.
    """


def _show(calibration: "sinocal.Calibration") -> None:
    from sinocal.report.summary import summary_text

    print(summary_text(calibration))
    tell(calibration.notes)
    warn(calibration.warnings)


@app.command(
    epilog=_examples(
        "calibrate scan.tif --out result",
        "calibrate frames/ --flat flats/ --dark darks/ --angles 0:179.5 --out result",
        "calibrate linogram.tif --rig rig.toml --out result",
        "calibrate series.mrc --fit rotation,magnification --out result",
    )
)
def calibrate(
    source: flags.Input,
    out: flags.Out,
    flat: flags.Flat = None,
    dark: flags.Dark = None,
    values: flags.Values = "auto",
    transpose: flags.Transpose = False,
    dataset: flags.Dataset = None,
    rig: flags.Rig = "auto",
    pixel_size: flags.PixelSize = None,
    angles: flags.Angles = None,
    fix_angles: flags.FixAngles = False,
    method: flags.Method = "refined",
    fit: flags.Fit = "",
    no_report: flags.NoReport = False,
) -> None:
    """Find every view's angle or source position, and its shift."""
    options = dict(locals())
    _show(sinocal.calibrate(**options))
    wrote(out, *_RESULTS)


@app.command(epilog=_examples("demo --out demo"))
def demo(out: flags.Out, no_report: flags.NoReport = False) -> None:
    """Simulate, calibrate and report both geometries."""
    from sinocal.report.summary import summary_text

    for name, phantom in (("parallel", "cross-stepped"), ("fan", "fan-paper")):
        folder = out / name
        sinocal.simulate(phantom, out=folder)
        calibration = sinocal.calibrate(folder / "scan.tif", rig=folder / "rig.toml", out=folder, no_report=no_report)
        print(f"The phantom {phantom}. {summary_text(calibration)}")
        warn(calibration.warnings)
        wrote(folder, "scan.tif", "truth.csv", "rig.toml", *_RESULTS)
        print()


@app.command(epilog=_examples("simulate cross-paper --out scan", "simulate my-phantom.toml --seed 7 --out scan"))
def simulate(
    phantom: Annotated[
        str,
        typer.Argument(help="A TOML file, or cross-paper, cross-stepped, free, fan-paper, fan-tilted, balls or beads."),
    ],
    out: flags.Out,
    seed: flags.Seed = 0,
) -> None:
    """Render a phantom, with its truth and its rig file."""
    simulation = sinocal.simulate(phantom, seed=seed, out=out)
    shape = " × ".join(map(str, simulation.scan.shape))
    print(f"Rendered a {simulation.truth.geometry} scan of {shape}, with {len(simulation.truth.markers)} markers.")
    wrote(out, "scan.tif", "truth.csv", "truth.json", "markers.csv", "rig.toml")


@app.command(epilog=_examples("info scan.h5", "info 'frames/p_*.tif' --json"))
def info(
    source: flags.Input,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    transpose: flags.Transpose = False,
    dataset: flags.Dataset = None,
) -> None:
    """Show what was understood of an input."""
    from sinocal.io.read import describe

    about = describe(source, transpose=transpose, dataset=dataset)
    if as_json:
        print(json.dumps(about))
    else:
        for name, value in about.items():
            if name not in ("notes", "warnings"):
                shown = " to ".join(f"{end:g}" for end in value) if isinstance(value, list) else value
                print(f"{name:<12}{'none' if value is None else f'{value:.7g}' if isinstance(value, float) else shown}")
        tell(about["notes"])
    warn(about["warnings"])


@app.command(epilog=_examples("detect scan.tif --out found", "detect linogram.tif --rig rig.toml --out found"))
def detect(
    source: flags.Input,
    out: flags.Out,
    flat: flags.Flat = None,
    dark: flags.Dark = None,
    values: flags.Values = "auto",
    transpose: flags.Transpose = False,
    dataset: flags.Dataset = None,
    rig: flags.Rig = "auto",
    pixel_size: flags.PixelSize = None,
    angles: flags.Angles = None,
    no_report: flags.NoReport = False,
) -> None:
    """Find the markers' centres in every view."""
    options = dict(locals())
    centres = sinocal.detect(**options)
    print(f"Found {len(centres)} centres in {len(set(centres.view.tolist()))} of {centres.views} views.")
    tell(centres.notes)
    wrote(out, "centres.csv", "markers.png")


@app.command(
    epilog=_examples(
        "solve centres.csv --detector 640 --out result",
        "solve tracks.csv --detector 2048x2048 --fit rotation,magnification --out result",
    )
)
def solve(
    centres: Annotated[
        Path, typer.Argument(metavar="CENTRES.csv", help="A table with the columns view and column, at least.")
    ],
    detector: Annotated[str, typer.Option(metavar="SIZE", help="COLUMNS, or COLUMNSxROWS.")],
    out: flags.Out,
    rig: flags.Rig = "auto",
    pixel_size: flags.PixelSize = None,
    angles: flags.Angles = None,
    fix_angles: flags.FixAngles = False,
    method: flags.Method = "refined",
    fit: flags.Fit = "",
    no_report: flags.NoReport = False,
) -> None:
    """Find the geometry from a table of centres."""
    options = dict(locals())
    _show(sinocal.solve(**options))
    wrote(out, "calibration.json", "views.csv", "report.html")


@app.command(epilog=_examples("align scan.tif --calibration result/calibration.json --erase-markers --out aligned"))
def align(
    source: flags.Input,
    calibration: flags.CalibrationFile,
    out: flags.Out,
    erase_markers: flags.EraseMarkers = False,
    flat: flags.Flat = None,
    dark: flags.Dark = None,
    values: flags.Values = "auto",
    transpose: flags.Transpose = False,
    dataset: flags.Dataset = None,
) -> None:
    """Undo the shifts and the axis' tilt."""
    options = dict(locals())
    shape = sinocal.align(**options).shape
    print(f"Aligned {shape[0]} views as attenuation; the axis is upright at column {(shape[-1] - 1) / 2:g}.")
    wrote(out, "aligned.tif", "angles.txt", "sources.txt")


@app.command(epilog=_examples("reconstruct stack.tif --calibration result/calibration.json --row 100 --out slice"))
def reconstruct(
    source: flags.Input,
    calibration: flags.CalibrationFile,
    out: flags.Out,
    erase_markers: flags.EraseMarkers = False,
    row: Annotated[int | None, typer.Option(metavar="N", help="The row of a stack; by default the middle one.")] = None,
    flat: flags.Flat = None,
    dark: flags.Dark = None,
    values: flags.Values = "auto",
    transpose: flags.Transpose = False,
    dataset: flags.Dataset = None,
    no_report: flags.NoReport = False,
) -> None:
    """Reconstruct one slice, to judge the calibration by."""
    options = dict(locals())
    rows, columns = sinocal.reconstruct(**options).shape
    print(f"Reconstructed a slice of {rows} × {columns} pixels, with x1 to the right and x2 up.")
    wrote(out, "slice.tif", "before-and-after.png")


@app.command(
    epilog=_examples(
        "export result/calibration.json --to astra --out astra", "export result/calibration.json --to imod --out imod"
    )
)
def export(
    calibration: Annotated[Path, typer.Argument(metavar="FILE", help="A calibration.json.")],
    to: Annotated[str, typer.Option(metavar="TOOL", help="astra or imod.")],
    out: flags.Out,
) -> None:
    """Write the geometry for ASTRA or IMOD."""
    table = sinocal.export(calibration, to=to, out=out)
    if to.lower() == "imod":
        print(f"Exported {len(table)} views for IMOD.")
        wrote(out, "alignment.xf", "alignment.tlt")
    else:
        kind = (
            "parallel3d_vec"
            if table.shape[1] == 12
            else "fanflat_vec"
            if sinocal.load(calibration).geometry == "fan"
            else "parallel_vec"
        )
        print(f"Exported {len(table)} views for ASTRA's {kind} geometry.")
        wrote(out, "vectors.txt")


@app.command(
    epilog=_examples(
        "batch night/*.h5 --out results", "batch night/*.h5 --scheduler tcp://127.0.0.1:8786 --out results"
    )
)
def batch(
    inputs: Annotated[list[str], typer.Argument(metavar="INPUT...", help="The scans.")],
    out: flags.Out,
    workers: Annotated[int | None, typer.Option(metavar="N", help="Local processes; by default one per core.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to use instead.")] = None,
    flat: flags.Flat = None,
    dark: flags.Dark = None,
    values: flags.Values = "auto",
    transpose: flags.Transpose = False,
    dataset: flags.Dataset = None,
    rig: flags.Rig = "auto",
    pixel_size: flags.PixelSize = None,
    angles: flags.Angles = None,
    fix_angles: flags.FixAngles = False,
    method: flags.Method = "refined",
    fit: flags.Fit = "",
    no_report: flags.NoReport = False,
) -> None:
    """Calibrate many scans. A second run skips those that are done and unchanged."""
    options = {name: value for name, value in locals().items() if name not in ("inputs", "out", "workers", "scheduler")}
    from sinocal.batch import run_batch

    rows = run_batch(inputs, out, options, workers, scheduler)
    failed = [row for row in rows if row["status"] != "ok"]
    skipped = sum("skipped" in row for row in rows)
    print(f"{len(rows) - len(failed)} of {len(rows)} scans are calibrated; {skipped} were already done.")
    print(f"Wrote summary.csv, and a folder for each scan, in {out}", flush=True)
    for row in failed:
        print(f"Error: {row['input']}: {row['status']}", file=sys.stderr)
    raise typer.Exit(max((row["exit_status"] for row in failed), default=0))


@app.command(epilog=_examples("reproduce --out tables"))
def reproduce(out: flags.Out, seed: flags.Seed = 0) -> None:
    """Compute Konik and Desbat's two tables, beside the published figures."""
    from dataclasses import asdict

    from sinocal.io.output import csv_text, staged, write_text
    from sinocal.reproduce import reproduce as compute

    with staged(out, ("tables.md", "tables.csv")) as folder:
        assert folder is not None
        tables = compute(seed)
        rows = [asdict(row) for row in tables.rows]
        write_text(folder / "tables.md", tables.text())
        write_text(folder / "tables.csv", csv_text({name: [row[name] for row in rows] for name in rows[0]}))
    print(tables.text())
    wrote(out, "tables.md", "tables.csv")
