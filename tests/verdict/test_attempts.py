"""The record of what was tried."""

import html
import json
import re
from dataclasses import asdict

import numpy as np
import pytest

import sinocal
from sinocal.model import Cause, Options
from sinocal.selection.search import Search
from sinocal.verdict.judge import judge


def accepted(found):
    (attempt,) = (attempt for attempt in found.attempts if attempt.outcome == "accepted")
    causes = {cause.value for cause in Cause}
    assert [a.score is None for a in found.attempts] == [a.outcome in causes for a in found.attempts]
    assert attempt.score > np.log(1000)
    return attempt


def test_one_attempt_is_accepted_for_markers(cross_result, balls_result):
    assert accepted(cross_result).hypothesis.startswith("cross layout, parallel beam")
    assert accepted(balls_result).hypothesis.startswith("free layout, parallel beam")


@pytest.mark.parametrize(
    ("fault", "options", "words"),
    [
        ({}, {}, "free layout, parallel beam"),
        ({"distance": 3000}, {}, "free layout, cone beam"),
        ({"dimensions": 2, "zoom": 0.002}, {"fit": "magnification"}, "a magnification per view"),
        ({"markers": 1}, {"angles": "0:357", "fix_angles": True}, "nominal angles"),
    ],
)
def test_one_attempt_is_accepted_for_a_table(turntable, fault, options, words):
    assert words in accepted(turntable(**fault).solve(**options)).hypothesis


def test_one_attempt_is_accepted_without_markers(cross):
    found = sinocal.calibrate(cross.scan, rig="none", angles=cross.truth.angle_deg)
    assert accepted(found).hypothesis.startswith("no markers, parallel beam")


def test_the_attempts_are_the_trials_in_order(turntable):
    search = Search(turntable().centres(), turntable().detector, Options())
    attempts, trials = judge(search).attempts, search.trials
    assert asdict(attempts[0]) == {
        "hypothesis": "cross layout, parallel beam",
        "outcome": Cause.NO_LINES.value,
        "score": None,
    }
    assert [attempt.score for attempt in attempts[1:]] == pytest.approx([trial.score for trial in trials[1:]], abs=0.05)


def test_an_attempt_that_beats_the_accepted_one_says_why_it_was_not_taken(turntable):
    found = turntable(2, zoom=0.002).solve()
    best = max(found.attempts, key=lambda attempt: attempt.score)
    assert best.score > accepted(found).score
    assert "a magnification per view" in best.hypothesis
    assert "more than was asked for" in best.outcome


def test_they_are_saved_loaded_and_reported(turntable, tmp_path):
    found = turntable().solve(out=tmp_path)
    assert {attempt.score is None for attempt in found.attempts} == {True, False}
    assert json.loads((tmp_path / "calibration.json").read_text())["attempts"] == list(map(asdict, found.attempts))
    assert sinocal.load(tmp_path).attempts == found.attempts
    table = re.search(r'(?s)<table id="attempts">.*?</table>', (tmp_path / "report.html").read_text())[0]
    cells = [(a.hypothesis, "–" if a.score is None else f"{a.score:.1f}", a.outcome) for a in found.attempts]
    assert list(map(html.unescape, re.findall(r"<td[^>]*>(.*?)</td>", table))) == [c for row in cells for c in row]
