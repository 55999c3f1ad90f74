"""Batches, in local processes and on a real Dask cluster on loopback."""

import csv
import json
import multiprocessing
import subprocess
import sys
import threading
import time
from pathlib import Path

import h5py
import numpy as np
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
    with (out / "summary.csv").open() as file:
        return list(csv.DictReader(file))


def assert_two_good_and_one_bad(out, scans, centre):
    rows = summary(out)
    assert [row["input"] for row in rows] == list(map(str, scans))
    assert [row["status"][:21] for row in rows] == ["ok", "ok", "No markers were found"]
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


def test_a_dead_worker_loses_one_scan_only(command, scans, tmp_path):
    others = set(multiprocessing.active_children())

    def end_the_first_worker():
        for _ in range(6000):
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
                return
            time.sleep(0.005)

    threading.Thread(target=end_the_first_worker).start()
    assert command("batch", *scans[:2], "--out", tmp_path / "out", "--workers", 1, "--no-report")[0] == 3
    assert [row["status"][:15] for row in summary(tmp_path / "out")] == ["The worker died", "ok"]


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
