"""The page in a real browser, and the notebook's displays."""

import shutil

import matplotlib
import numpy as np
import pytest
import tifffile
from playwright.sync_api import sync_playwright

import sinocal
from sinocal.report.style import colour

NAME = "<img src=x onerror=alert(1)> $x_{$.tif"


@pytest.fixture
def browser_page():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if program is None:
        pytest.skip("no Chromium is installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program).new_context(offline=True).new_page()


def test_the_page_works_offline_and_steps_through_a_stack(browser_page, balls, tmp_path):
    scan = balls.scan.copy()
    scan[2] = 0
    tifffile.imwrite(tmp_path / NAME, scan)
    found = sinocal.calibrate(tmp_path / NAME, angles=balls.truth.angle_deg, out=tmp_path / "out")
    page, problems, requests = browser_page, [], []
    page.on("pageerror", lambda error: problems.append(error))
    page.on("dialog", lambda dialog: problems.append(dialog))
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "out/report.html").as_uri())

    assert page.inner_text("body").startswith("Calibrated: 39 of 40 views are solved")
    assert NAME in page.inner_text("body")
    assert "the view holds no usable signal" in page.inner_text("body")
    assert page.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth > 500)") == [True] * 5
    page.click("#next")
    assert page.inner_text("#caption") == f"View 1: {found.angle_deg[1]:.2f}°"
    circles = page.eval_on_selector_all("circle", "all => all.map(c => [c.cx.baseVal.value, c.cy.baseVal.value])")
    column, row = balls.truth.project()
    assert np.array(sorted(circles)) - 0.5 == pytest.approx(
        np.array(sorted(zip(column[1], row[1], strict=True))), abs=0.2
    )
    strokes = page.eval_on_selector_all("circle", "all => all.map(c => c.getAttribute('stroke'))")
    assert strokes == [colour(marker) for marker in range(5)]
    page.click("#next")
    assert (page.inner_text("#caption"), page.locator("circle").count()) == ("View 2: flagged, blank", 0)
    page.set_viewport_size({"width": 400, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 400
    assert problems == []
    assert [url for url in requests if not url.startswith("data:")] == [page.url]


def test_a_calibration_displays_and_plots(cross_result):
    matplotlib.use("Agg")
    assert f"column {cross_result.rotation_centre_px:.2f}" in repr(cross_result)
    assert "all 120 views are solved" in cross_result._repr_html_()
    shifts = next(axes for axes in cross_result.plot().axes if axes.get_ylabel() == "shift (px)")
    assert shifts.lines[0].get_ydata() == pytest.approx(cross_result.shift_px)
