"""Which failure a refusal reports, and in what words."""

import re

import numpy as np
import pytest

import sinocal
from sinocal.model import Cause, Failure, Freedom, Hypothesis, Images, Misreading
from sinocal.selection.trial import Trial
from sinocal.verdict.judge import refused
from sinocal.verdict.refusal import best_failure, message

LINES, BINNED = Images.SINOGRAM, Images.BINNED_SINOGRAM


def failed(images, cause):
    return Trial(Hypothesis(images, "free", Freedom.USUAL), None, Failure(cause), -np.inf)


@pytest.mark.parametrize(
    ("tried", "best"),
    [
        ([(LINES, Cause.NO_LINES), (LINES, Cause.NOT_RIGID), (LINES, Cause.LOST)], 1),
        ([(LINES, Cause.SYMMETRIC_LINE), (LINES, Cause.LOST)], 0),
        ([(LINES, Cause.NO_SHADOWS), (BINNED, Cause.NO_LINES), (BINNED, Cause.LOST)], 2),
        ([(LINES, Cause.LOST), (BINNED, Cause.NOTHING_TURNS)], 0),
        ([(LINES, Cause.NO_SHADOWS), (BINNED, Cause.NO_PATTERN)], 0),
    ],
)
def test_the_best_failure_is_the_most_telling_in_the_first_images_with_shadows(tried, best):
    failures = [(trial, trial.outcome) for trial in (failed(*pair) for pair in tried)]
    assert best_failure(failures) == failures[best]


def test_a_refusal_gives_the_best_failure_and_what_was_seen(turntable):
    trials = [failed(Images.CENTRES, cause) for cause in (Cause.NO_LINES, Cause.NOTHING_TURNS, Cause.LOST)]
    with pytest.raises(sinocal.CalibrationError, match=r"^Nothing turns") as caught:
        raise refused([(trial, trial.outcome) for trial in trials], turntable().fitter())
    assert "Seen: 6 candidates of radius 4.0 px in 60 of 60 views." in str(caught.value)


@pytest.mark.parametrize("cause", Cause)
def test_every_cause_has_a_remedy(cause):
    text = message(Failure(cause, Misreading.VIEWS.value))
    verbs = {Cause.MOVES: "Leave", Cause.MISREAD: "Reverse"}.get(cause, "Check|Use|Give|Fix|Mount|Space")
    assert re.search(rf"\. ({verbs}) |: give --", text)
    assert text.count(". ") <= 1 and len(text) < 230
    assert not re.search(r"[{}]", text)


def test_the_messages_name_only_flags_that_exist(command):
    named = set(re.findall(r"--[a-z-]+", " ".join(message(Failure(cause)) for cause in Cause)))
    assert {"--angles", "--transpose"} <= named <= set(re.findall(r"--[a-z-]+", command("calibrate", "--help")[1]))


@pytest.mark.parametrize("cause", [Cause.NO_SHADOWS, Cause.FEW_MARKERS, Cause.NOT_RIGID, Cause.WRONG_BARS])
def test_a_failures_detail_is_told(cause):
    assert "bar {7}" in message(Failure(cause, "bar {7}"))


@pytest.mark.parametrize("fit", ["", "pose", "rotation"])
def test_following_the_advice_solves_the_scan(turntable, fit):
    table = turntable(2, markers=8, zoom=0.003)
    warning = table.solve(fit=fit).warnings[0]
    advised = re.search(r"give --fit (\S+)\.$", warning)[1]
    assert "magnification" in advised and table.solve(fit=advised).warnings == ()


@pytest.mark.parametrize(("name", "size"), [("BBa", (512, 512)), ("midzone2a", (1950, 1024))])
@pytest.mark.parametrize("fit", ["", "rotation,magnification", "pose"])
def test_on_measured_tilt_series_no_advice_leads_to_another(reference, name, size, fit):
    def warnings(fit):
        return sinocal.solve(reference / f"measured/tilt-series/{name}.csv", detector=size, fit=fit).warnings

    told = " ".join(warnings(fit))
    assert "square" not in told
    if (name, fit) == ("BBa", "rotation,magnification"):
        assert not told
    if advised := re.search(r"give --fit ([a-z,]+)", told):
        assert "--fit" not in " ".join(warnings(advised[1]))
