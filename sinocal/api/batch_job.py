"""One scan of a batch, and the record that lets a later batch skip it."""

import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sinocal.api.files import CALIBRATE_FILES
from sinocal.io.ledger import file_digest, read_object
from sinocal.io.output import replace_file
from sinocal.io.paths import stamp, watching
from sinocal.support.errors import CalibrationError, SinocalError, SinocalWarning

Row = dict[str, Any]

RECORD = "batch.json"


@dataclass(frozen=True)
class Job:
    """Its paths are absolute, since a cluster's workers start elsewhere."""

    source: str
    folder: Path
    options: dict[str, Any]
    fingerprint: str


def run_job(job: Job) -> Row:
    """Calibrate one scan in this process. Any failure becomes the row's status."""
    try:
        return _calibrated(job)
    except SinocalError as error:
        return {"status": str(error), "exit_status": error.exit_status}
    except Exception as error:
        return failed(f"sinocal failed on this scan ({type(error).__name__}: {error}).")


def _calibrated(job: Job) -> Row:
    from sinocal.api.find import calibrate

    write_record(job.folder, job.source)
    with watching() as used, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SinocalWarning)
        calibration = calibrate(job.source, out=job.folder, **job.options)
    more = [str(warning.message) for warning in caught if warning.category is SinocalWarning]
    row = {
        "status": "ok",
        "views": calibration.views,
        "ok_views": int(calibration.ok.sum()),
        "rotation_centre_px": calibration.rotation_centre_px,
        "residual_px": calibration.residual_px,
        "warnings": " ".join([*calibration.warnings, *more]),
    }
    files = [name for name in CALIBRATE_FILES if (job.folder / name).is_file()]
    digest = file_digest(job.folder / "calibration.json")
    write_record(
        job.folder, job.source, fingerprint=job.fingerprint, calibration=digest, files=files, row=row, used=used
    )
    return row


def failed(reason: str) -> Row:
    return {"status": reason, "exit_status": CalibrationError.exit_status}


def write_record(folder: Path, source: str, **entries: object) -> None:
    replace_file(folder / RECORD, json.dumps({"input": source, **entries}, indent=1))


def earlier_row(job: Job) -> Row | None:
    """That of an earlier batch, if the scan, the options and the result are all as they were."""
    record = read_object(job.folder / RECORD)
    if record.get("fingerprint") != job.fingerprint:
        return None
    whole = all((job.folder / name).is_file() for name in record["files"])
    unchanged = whole and record["calibration"] == file_digest(job.folder / "calibration.json")
    if unchanged and all(stamp(path) == then for path, then in record["used"].items()):
        return {**record["row"], "skipped": True}
    return None
