"""Batches, in local processes and on a real Dask cluster on loopback."""

import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest
import tifffile

import sinocal


@pytest.fixture
def scans(cross, tmp_path):
    """Two good scans of one name, the second mirrored, and one without markers."""
    paths = [tmp_path / "monday/scan.tif", tmp_path / "tuesday/scan.tif", tmp_path / "empty.tif"]
    for path, values in zip(paths, (cross.scan, cross.scan[:, ::-1], np.ones((30, 90))), strict=True):
        path.parent.mkdir(exist_ok=True)
        tifffile.imwrite(path, values)
    return paths


def summary(out):
    with (out / "summary.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def assert_two_good_and_one_bad(out, scans, centre):
    rows = summary(out)
    assert [row["input"] for row in rows] == list(map(str, scans))
    assert [row["status"][:21] for row in rows] == ["ok", "ok", "Without markers it ta"]
    found = [sinocal.load(out / row["folder"]).rotation_centre_px for row in rows[:2]]
    assert found == pytest.approx([centre, 519 - centre], abs=0.02)


def test_a_bad_scan_loses_nothing_and_a_second_run_skips_the_unchanged(command, scans, cross, cross_result, tmp_path):
    out = tmp_path / "out"
    run = ("batch", *scans, "--out", out, "--workers", 2, "--no-report")
    assert command(*run)[0] == 3
    assert_two_good_and_one_bad(out, scans, cross_result.rotation_centre_px)

    def written():
        return np.array([(out / row["folder"] / "calibration.json").stat().st_mtime_ns for row in summary(out)[:2]])

    before = written()
    for path in scans[1:]:
        tifffile.imwrite(path, cross.scan)
    status, output, _ = command(*run)
    assert (status, [row["status"] for row in summary(out)]) == (0, ["ok"] * 3)
    assert "1 were already done" in output
    assert (written() == before).tolist() == [True, False]
    assert "0 were already done" in command(*run, "--method", "moments")[1]


@pytest.fixture
def crashing(tmp_path, monkeypatch):
    """From here on, a new process dies when it opens monday's scan, as one that runs out of memory does."""
    (tmp_path / "hooks").mkdir()
    (tmp_path / "hooks/sitecustomize.py").write_text(
        "import os, sys\n"
        "sys.addaudithook(lambda event, args: event == 'open' and 'monday/scan' in str(args[0]) and os._exit(9))\n"
    )
    monkeypatch.syspath_prepend(tmp_path / "hooks")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "hooks"), prepend=os.pathsep)


def test_a_dead_worker_loses_one_scan_only(command, crashing, scans, tmp_path):
    assert command("batch", *scans[:2], "--out", tmp_path / "out", "--workers", 1, "--no-report")[0] == 3
    assert [row["status"][:15] for row in summary(tmp_path / "out")] == ["The worker died", "ok"]
    assert not list((tmp_path / "out").rglob(".sinocal-*"))


def test_a_later_batch_keeps_the_earlier_results_and_rows(command, scans, cross_result, tmp_path):
    for scan in scans:
        command("batch", scan, "--out", tmp_path / "out", "--no-report")
    assert_two_good_and_one_bad(tmp_path / "out", scans, cross_result.rotation_centre_px)
    assert "1 were already done" in command("batch", scans[1], "--out", tmp_path / "out", "--no-report")[1]


def test_a_column_that_was_added_in_a_spreadsheet_is_kept(command, scans, tmp_path):
    run = ("--out", tmp_path / "out", "--no-report")
    command("batch", scans[0], *run)
    header, row = (tmp_path / "out/summary.csv").read_text().splitlines()
    (tmp_path / "out/summary.csv").write_bytes(f"{header},note\r\n{row},5 µm für Jörg\r\n".encode("cp1252"))
    command("batch", *scans[:2], *run)
    assert [row["note"] for row in summary(tmp_path / "out")] == ["5 µm für Jörg", None]


def batch_process(*arguments):
    return subprocess.Popen([sys.executable, "-m", "sinocal", "batch", *arguments], stdout=subprocess.DEVNULL)


def test_two_batches_at_once_keep_both_results(scans, cross_result, tmp_path):
    processes = [batch_process(scan, "--out", tmp_path / "out", "--no-report") for scan in scans[:2]]
    assert [process.wait() for process in processes] == [0, 0]
    centres = {row["input"]: sinocal.load(tmp_path / "out" / row["folder"]) for row in summary(tmp_path / "out")}
    centre = cross_result.rotation_centre_px
    assert [centres[str(scan)].rotation_centre_px for scan in scans[:2]] == pytest.approx(
        [centre, 519 - centre], abs=0.02
    )


def test_termination_leaves_no_worker_and_no_scratch_folder(scans, tmp_path):
    out = tmp_path / "out"
    with batch_process(*scans[:2], "--out", out, "--workers", "2") as process:
        workers = []
        # Until a worker is writing its result.
        while not any(list(out.glob(f"*/.sinocal-{worker.pid}-*")) for worker in workers):
            assert process.poll() is None
            workers = psutil.Process(process.pid).children()
            time.sleep(0.005)
        process.terminate()
    assert process.returncode == 128 + signal.SIGTERM
    assert not any(worker.is_running() for worker in workers)
    assert not list(out.rglob(".sinocal-*"))


def test_a_scan_is_done_again_when_a_file_that_it_links_to_has_changed(command, cross, tmp_path):
    def write(values):
        with h5py.File(tmp_path / "camera.h5", "w") as file:
            file["data"] = values[:, None]

    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        file["exchange/data"] = h5py.ExternalLink("camera.h5", "data")
    run = ("batch", tmp_path / "scan.nxs", "--out", tmp_path / "out", "--no-report")
    write(cross.scan)
    command(*run)
    assert "1 were already done" in command(*run)[1]
    write(cross.scan[:100])
    assert "0 were already done" in command(*run)[1]
    assert summary(tmp_path / "out")[0]["views"] == "100"


def test_a_pattern_names_scans_unless_it_names_frames(command, scans, cross, tmp_path):
    for view, line in enumerate(cross.scan):
        tifffile.imwrite(tmp_path / f"p{view}.tif", line[None])
    assert (
        command("batch", tmp_path / "*day/*.tif", tmp_path / "p*.tif", "--out", tmp_path / "out", "--no-report")[0] == 0
    )
    assert [row["input"] for row in summary(tmp_path / "out")] == [*map(str, scans[:2]), str(tmp_path / "p*.tif")]


@pytest.fixture
def cluster(tmp_path):
    dask, file = Path(sys.executable).with_name("dask"), tmp_path / "scheduler.json"
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "cwd": tmp_path}
    processes = [
        subprocess.Popen([dask, "scheduler", "--port", "0", *common], **quiet),
        subprocess.Popen([dask, "worker", "--nthreads", "1", "--no-nanny", *common], **quiet),
    ]
    try:
        for _ in range(600):
            if file.exists() and file.read_text().rstrip().endswith("}"):
                break
            time.sleep(0.1)
        yield json.loads(file.read_text())["address"]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_dask_cluster(command, cluster, scans, cross_result, tmp_path):
    assert command("batch", *scans, "--out", tmp_path / "out", "--scheduler", cluster, "--no-report")[0] == 3
    assert_two_good_and_one_bad(tmp_path / "out", scans, cross_result.rotation_centre_px)


def test_a_scan_that_kills_its_process_on_a_cluster_fails_no_other(command, crashing, cluster, scans, tmp_path):
    assert command("batch", *scans[:2], "--out", tmp_path / "out", "--scheduler", cluster, "--no-report")[0] == 3
    assert [row["status"][:15] for row in summary(tmp_path / "out")] == ["The worker died", "ok"]
