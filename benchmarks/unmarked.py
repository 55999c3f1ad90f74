"""Random scans without markers. With its own seeds, a part writes its tables into docs/accuracy.md.

python -m benchmarks.unmarked [--workers N]      all parts
python -m benchmarks.unmarked bare [FIRST COUNT]   the scenes of trials/bare.py
python -m benchmarks.unmarked kinds [FIRST COUNT]  the named kinds of trials/unmarked; also --only KIND, --small
python -m benchmarks.unmarked sweep [FIRST COUNT]  any beam and any fault, a line per seed
python -m benchmarks.unmarked spoiled [FIRST COUNT]   scans that are no line integrals; also --only KIND
python -m benchmarks.unmarked measured [FIRST COUNT]  measured scans with injected shifts; also --only KIND

The last part needs SINOCAL_TEST_DATA to name the folder of reference data.
"""

import argparse
import os
import re
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import sinocal
from benchmarks.tables import described, outcomes_table, table
from trials import bare, unmarked
from trials.honesty import score
from trials.unmarked import measured, plain, spoiled

# Each part's first seed, and how many it takes.
SEEDS = {"bare": (3000, 8), "kinds": (3700, 4), "sweep": (37000, 400), "spoiled": (3600, 6), "measured": (3300, 4)}
SEEDS |= {"plain": (3800, 6), "plain-sweep": (38100, 200)}
GROUPS = {
    "cone": "a cone beam",
    "parallel": "a parallel beam",
    "steady": "`--steady`",
    "not steady": "shifts found view by view",
    "truncated": "an object that overfills the detector",
    "half fan": "the axis near the detector's edge",
    "limited arc": "an arc of 110° to 160°",
    "everyday": "no fault beyond the usual",
}
NAMES = {
    "lab": "Steady lab CT",
    "lab-short": "The same, a short scan",
    "lab-truncated": "The same, truncated",
    "lab-half-fan": "The same, with the detector set off to one side",
    "lab-fan": "The same, one row",
    "lab-drift": "Lab CT whose focal spot drifts",
    "lab-jitter": "Lab CT whose sample jitters",
    "bare-section": "A frozen section's tilt series",
    "thin-film": "A thin film's tilt series, steady",
    "ramps": "Phase images with ramps",
    "small-overlap": "A full turn with the axis at the edge",
    "plain-rod": "A rod that is the same all along",
    "turn-told-as-half": "A full turn that is stated as half of one",
    "unsure-angles": "Steps that are 3 to 5% off, and uneven",
    "self-absorbed": "Fluorescence with self-absorption",
    "bare-laminography": "Laminography without `--axis-pitch`",
    "bare-helix": "A helix without `--start`",
    "truncated-half-turn": "A steady half turn of a truncated object",
}
# The parts whose kinds `--only` chooses from.
KINDS = {
    "kinds": [kind for kind in NAMES if kind in unmarked.KINDS],
    "spoiled": spoiled.KINDS,
    "measured": measured.BACKGROUNDS,
}


@dataclass(frozen=True)
class Run:
    """What became of one scan. `seconds` is the calibration's CPU time."""

    outcome: str
    seconds: float
    judgement: unmarked.Judgement | None = None
    reason: str = ""


def attempt(counts, options, judge):
    """`judge` gives a calibration's judgement, and whether it is honest."""
    start = time.process_time()
    try:
        found = sinocal.calibrate(counts, **options)
        seconds = time.process_time() - start
        judgement, honest = judge(found)
    except sinocal.CalibrationError as error:
        return Run("refused", time.process_time() - start, reason=re.split(r"(?<=\.)\s", str(error))[0])
    except Exception as error:
        # The scans and their options are valid, so an input error counts here too.
        place = traceback.extract_tb(error.__traceback__)[-1]
        return Run(
            "crash", time.process_time() - start, reason=f"{error!r} at {Path(place.filename).name}:{place.lineno}"
        )
    widened = any("widened" in warning for warning in found.warnings)
    return Run("wrong" if not honest else "widened" if widened else "right", seconds, judgement)


def run_bare(kind, seed):
    counts, truth, options = bare.bare_case(kind, seed)

    def judge(found):
        result = score(found, truth)
        return unmarked.Judgement(result.share, result.blur_px, np.nanmean(found.shift_std_px)), result.honest

    return attempt(counts, options, judge)


def run_case(case, judged=unmarked.judged):
    def judge(found):
        judgement = judged(case, found)
        return judgement, judgement.honest

    return attempt(case.counts, case.options, judge)


def run_kind(kind, seed, small):
    return run_case(unmarked.case(kind, seed, small))


def run_spoiled(kind, seed):
    return run_case(spoiled.spoiled_case(kind, seed))


def run_measured(name, seed, folder):
    return run_case(measured.shifted_case(folder, name, seed), measured.judged_shifts)


def run_swept(seed):
    case = unmarked.sweep_case(seed)
    return seed, case.faults, run_case(case)


def run_swept_without_flags(seed):
    case = unmarked.sweep_case(seed)
    return seed, case.faults, run_case(plain.without_flags(case))


def run_both_ways(kind, seed):
    case = plain.plain_case(kind, seed)
    return run_case(plain.without_flags(case)), run_case(case)


def plain_table(pool, seeds, page):
    """With no flags, beside the owner's."""
    rows = []
    for kind, results in {kind: pool.map(partial(run_both_ways, kind), seeds) for kind in plain.KINDS}.items():
        bare, told = zip(*results, strict=True)
        counts = Counter(run.outcome for run in bare)
        blurs = [max(run.judgement.blur_px for run in runs if run.judgement) for runs in (bare, told)]
        seconds = [np.mean([run.seconds for run in runs]) for runs in (bare, told)]
        figures = *(f"{blur:.2f}" for blur in blurs), *(f"{time:.1f}" for time in seconds)
        rows.append((NAMES[kind], len(bare), counts["refused"], counts["wrong"] + counts["crash"], *figures))
    header = ("Kind", "Scans", "Refused", "Wrong", "Worst blur (px)", "With flags", "CPU time (s)", "With flags")
    table("Kinds of scan with no flags", header, rows, page)


def kinds_table(pool, title, run, kinds, seeds, page):
    """A crash counts as wrong, and is named."""
    pending, rows = {kind: pool.map(partial(run, kind), seeds) for kind in kinds}, []
    for kind, results in pending.items():
        runs = list(results)
        for seed, result in zip(seeds, runs, strict=True):
            if result.outcome == "crash":
                print(f"{kind}, seed {seed}: {result.reason}", flush=True)
        counts, figures = Counter(result.outcome for result in runs), "––––"
        if solved := [j for result in runs if (j := result.judgement) and j.share]:
            ok, blur, std = np.transpose([(j.share, j.blur_px, j.std_px) for j in solved])
            figures = f"{ok.mean():.1%}", f"{blur.mean():.2f}", f"{blur.max():.2f}", f"{std.mean():.2f}"
        name = NAMES.get(kind, kind.capitalize())
        rows.append((name, len(runs), counts["refused"], counts["wrong"] + counts["crash"], *figures))
    header = ("Kind", "Scans", "Refused", "Wrong", "Views ok", "Mean blur (px)", "Worst blur (px)", "Error bar (px)")
    table(title, header, rows, page)


def sweep(pool, run_one, titles, groups, seeds, page):
    """A crash counts as wrong."""
    scans, wrong = [], []
    for seed, words, run in pool.map(run_one, seeds):
        j = run.judgement
        told = f"blur {j.blur_px:.2f} px, error bar {j.std_px:.2f} px, {j.share:.0%} ok" if j else run.reason
        print(f"{seed:5} {run.outcome:7} {run.seconds:5.1f} s  {told}  [{', '.join(words)}]", flush=True)
        scans.append((words, run.outcome.replace("crash", "wrong")))
        if scans[-1][1] == "wrong":
            wrong.append((seed, described(words), *((f"{j.blur_px:.2f}", f"{j.std_px:.2f}") if j else ("crash", "–"))))
    outcomes_table(titles[0], groups, scans, page)
    table(titles[1], ("Seed", "The scan", "Blur (px)", "Error bar (px)"), wrong, page)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", nargs="?", choices=list(SEEDS))
    parser.add_argument("first", nargs="?", type=int, help="the first seed")
    parser.add_argument("count", nargs="?", type=int, help="how many seeds")
    parser.add_argument("--workers", type=int, help="processes; one per core by default")
    every_kind = [kind for kinds in KINDS.values() for kind in kinds]
    parser.add_argument("--only", action="append", choices=every_kind, metavar="KIND", help="may be repeated")
    parser.add_argument("--small", action="store_true", help="the kinds at half their size")
    given = parser.parse_args()
    with ProcessPoolExecutor(given.workers) as pool:
        for part in [given.part] if given.part else SEEDS:
            first = SEEDS[part][0] if given.first is None else given.first
            seeds = range(first, first + (given.count or SEEDS[part][1]))
            page = "accuracy.md" if given.first is None and not (given.only or given.small) else None
            kinds = [kind for kind in KINDS.get(part, ()) if not given.only or kind in given.only]
            if part in KINDS and not kinds:
                print(f"Skipped the part '{part}': --only names none of its kinds.", flush=True)
            elif part == "bare":
                kinds_table(pool, "Plain scenes without markers", run_bare, bare.KINDS, seeds, page)
            elif part == "kinds":
                run = partial(run_kind, small=given.small)
                kinds_table(pool, "Kinds of scan without markers", run, kinds, seeds, page)
            elif part == "spoiled":
                kinds_table(pool, "Scans that are no line integrals", run_spoiled, kinds, seeds, page)
            elif part == "measured" and not os.environ.get("SINOCAL_TEST_DATA"):
                print("Skipped the part 'measured': SINOCAL_TEST_DATA is not set.", flush=True)
            elif part == "measured":
                run = partial(run_measured, folder=os.environ["SINOCAL_TEST_DATA"])
                kinds_table(pool, "Measured scans with injected shifts", run, kinds, seeds, page)
            elif part == "plain":
                plain_table(pool, seeds, page)
            elif part == "plain-sweep":
                groups = GROUPS | {"steady": "a steady stage", "not steady": "a stage that may move"}
                titles = "Random scans with no flags", "Wrong results with no flags"
                sweep(pool, run_swept_without_flags, titles, groups, seeds, page)
            else:
                titles = "Random scans without markers", "Wrong results without markers"
                sweep(pool, run_swept, titles, GROUPS, seeds, page)


if __name__ == "__main__":
    main()
