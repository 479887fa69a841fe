import shutil

import numpy as np
import pandas as pd
import pytest
from examples import sir, stream
from playwright.sync_api import sync_playwright

import patchsim_bayes as pb

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
ODD = ["<script>window.ran = 1</script>", "$x_1$", '"><img src=x onerror=alert(1)>', "{{ 7 * 7 }} &amp; Łódź 北京"]
IDS, TITLE = [*ODD, *(f"town {number}" for number in range(396))], "</title><b>bold</b>"


@pytest.fixture(scope="module")
def result():
    counts = np.random.default_rng(0).poisson(20, (len(IDS), 6))
    counts[250] *= 4
    table = {"patch": np.repeat(IDS, 6), "time": np.tile(np.arange(1, 7), len(IDS)), "cases": counts.ravel()}
    config = sir(
        ModelName=TITLE,
        Population=None,
        PatchFile=pd.DataFrame({"patch": IDS, "population": 1000}),
        Priors={"a": "Gamma(2, 0.2)"},
        Observations=stream(table, "a"),
        Forecast={"horizon": 2},
    )
    return pb.load(config).fit(seed=1, chains=2)


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium on the PATH")
def test_a_report_of_400_patches_opens_offline_shows_names_as_typed_and_filters_them(result, tmp_path):
    result.save(tmp_path / "result")
    alone = shutil.copy(tmp_path / "result" / "report.html", tmp_path / "alone.html")
    with sync_playwright() as driver:
        page, requests, errors = driver.chromium.launch(executable_path=CHROMIUM).new_page(offline=True), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(alone.as_uri())
        assert page.title() == page.inner_text("h1") == TITLE and page.evaluate("window.ran") is None
        assert "disagree" in page.locator("h2").first.inner_text()
        assert "The model fits cases, town 246 badly" in page.inner_text("#verdict")
        captions = page.locator("#fit figcaption").all_text_contents()
        assert (
            captions[:5] == ["cases, town 246fits badly", *(f"cases, {each}" for each in ODD)] and len(captions) == 400
        )
        assert page.locator("#reproduction figcaption").all_text_contents()[:5] == ["all patches", *ODD]
        assert float(page.locator("#parameters td").nth(1).inner_text()) == pytest.approx(20.15, abs=0.3)
        assert "dI/dt = beta * I / N * S - gamma * I" in page.inner_text("#model")
        assert page.evaluate("[...document.images].every(each => each.naturalWidth > 0)")
        assert page.evaluate("document.body.scrollHeight") < 6000
        page.fill("nav input", "$X_")
        assert page.locator("figure:not([hidden]) figcaption").all_text_contents() == ["cases, $x_1$", "$x_1$"]
        assert errors == [] and [each for each in requests if not each.startswith("data:")] == [alone.as_uri()]


def test_a_notebook_shows_users_text_as_text(result):
    study = pb.load(sir(ModelName=TITLE))
    for shown in (study, result, result.project(1)):
        assert "&lt;/title&gt;&lt;b&gt;bold" in (html := shown._repr_html_()) and "<script" not in html
    assert "dS/dt" in study._repr_html_()
