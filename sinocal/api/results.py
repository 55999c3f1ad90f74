"""The files of `calibrate`, `solve` and `detect`. Matplotlib is slow to import, so it loads only for a picture."""

from collections.abc import Iterator
from contextlib import contextmanager

from sinocal.io.output import Output
from sinocal.io.tables.calibration_file import calibration_text, views_text
from sinocal.io.tables.centres_file import centres_text
from sinocal.model import Centres, Record, Scan
from sinocal.support.progress import stage
from sinocal.verdict.refusal import Refusal

Band = tuple[int, int] | None


def write_result(output: Output, calibration: Record, scan: Scan | None, name: str, no_report: bool) -> None:
    """The tables, and then the report. There is no `scan` if the centres were given."""
    output.write("calibration.json", calibration_text(calibration))
    output.write("views.csv", views_text(calibration))
    if scan is not None and calibration.centres is not None:
        output.write("centres.csv", centres_text(calibration.centres))
    if no_report:
        return
    with output.drawing(), stage("Drawing the report"):
        from sinocal.report.page import report

        text, pictures = report(calibration, name, scan)
        main = "markers" if "markers" in pictures else "alignment"
        if scan is not None and main in pictures:
            output.write(f"{main}.png", pictures[main])
        output.write("report.html", text)


def write_centres(output: Output, centres: Centres, scan: Scan, band: Band, no_report: bool) -> None:
    output.write("centres.csv", centres_text(centres))
    if not no_report:
        _draw_markers(output, scan, centres, band, refused=False)


@contextmanager
def picturing_a_refusal(output: Output | None, scan: Scan) -> Iterator[None]:
    """After a refusal, leave a picture of the scan and of what was seen in it."""
    try:
        yield
    except Refusal as refusal:
        if output is not None:
            output.withdraw()
            _draw_markers(output, scan, refusal.candidates, refusal.band, refused=True)
            if refusal.of_markers and (picture := output.folder / "markers.png").exists():
                refusal.args = (f"{str(refusal).removesuffix('.')}, as {picture} shows.",)
        raise


def _draw_markers(output: Output, scan: Scan, centres: Centres, band: Band, refused: bool) -> None:
    with output.drawing(), stage("Drawing the markers"):
        from sinocal.report.markers import markers_figure
        from sinocal.report.style import png

        output.write("markers.png", png(markers_figure(scan, centres, None, band, refused)))
