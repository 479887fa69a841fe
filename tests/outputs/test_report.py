import html
import io
import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from examples import BY_GROUP, GROUPS, PATCHES, WEIGHTS, regions, sir, sir_by_scipy, stream
from PIL import Image
from playwright.sync_api import sync_playwright
from scipy import stats

import patchsim_bayes as pb
from patchsim_bayes.forecasting.epidemic.summaries import epidemic_summaries
from patchsim_bayes.forecasting.reports.predictive import predict
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.outputs.report.answers.questions import answers
from patchsim_bayes.outputs.report.estimates import Estimates
from patchsim_bayes.outputs.report.page import report
from patchsim_bayes.outputs.storage.netcdf import groups_of
from patchsim_bayes.outputs.storage.stored_fit import StoredFit
from patchsim_bayes.outputs.tables import tidy

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
ODD = ["<script>window.ran = 1</script>", "$x_1$", '"><img src=x onerror=alert(1)>', "{{ 7 * 7 }} &amp; Łódź 北京"]
IDS, TITLE = [*ODD, *(f"town {number}" for number in range(396))], "</title><b>bold</b>"
COUNTS = np.random.default_rng(0).poisson(20, (len(IDS), 6)) * np.where(np.arange(len(IDS)) == 250, 4, 1)[:, None]
EAST, NORTH = np.divmod(np.arange(len(IDS)), 20)  # each patch is a square of a grid, in tenths of a degree


def square(east, north, side=1.0):
    return (np.array([east, north]) + side * np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])) / 10


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    rings = [[square(*corner).tolist()] for corner in zip(EAST, NORTH, strict=True)]
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": {"type": "Polygon", "coordinates": own}}
        for name, own in zip(IDS, rings, strict=True)
    ]
    shapes = tmp_path_factory.mktemp("map") / "towns.geojson"
    shapes.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    dates = pd.date_range("2024-02-26", periods=6).strftime("%Y-%m-%d")
    config = sir(
        ModelName=TITLE,
        Population=None,
        PatchFile=pd.DataFrame({"patch": IDS, "population": np.where(EAST < 10, 1000, 6)}),  # the east runs out
        Map={"file": str(shapes), "patch": "name"},
        Priors={"a": "Gamma(2, 0.2)"},
        Observations=stream(
            {"patch": np.repeat(IDS, 6), "date": np.tile(dates, len(IDS)), "cases": COUNTS.ravel()}, "a"
        ),
        Forecast={"horizon": 2},
    )
    return pb.load(config).fit(seed=1, chains=2)


@pytest.fixture(scope="module")
def opened(result, tmp_path_factory):
    """Opens the report alone and offline. No page may make a request, or meet an error."""
    if CHROMIUM is None:
        pytest.skip("needs Chromium on the PATH")
    folder, requests, errors = tmp_path_factory.mktemp("report"), set(), []
    Image.new("RGB", (1, 1)).save(picture := io.BytesIO(), "png")  # in place of the saved plots, which are slow to draw
    pictures = dict.fromkeys(["pairs.png", "traces.png"], picture.getvalue())
    (folder / "alone.html").write_bytes(report(result._stored, result._pages, pictures))
    address = (folder / "alone.html").as_uri()
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM)

        def new_page(**options):
            page = browser.new_page(offline=True, timezone_id="America/Los_Angeles", **options)
            page.on("request", lambda request: requests.add(request.url))
            page.on("console", lambda message: message.type == "error" and errors.append(message.text))
            page.on("pageerror", lambda error: errors.append(error))
            page.goto(address)
            if options.get("java_script_enabled", True):
                page.wait_for_selector(".ready", state="attached")
            return page

        yield new_page
    assert errors == [] and {each for each in requests if not each.startswith("data:")} == {address}


@pytest.fixture(scope="module")
def page(opened):
    return opened()


def test_a_report_of_400_patches_shows_names_as_typed_and_finds_them(page):
    assert page.title() == page.inner_text("h1") == TITLE and page.evaluate("window.ran") is None
    assert "disagree" in page.inner_text("#verdict") and "fits cases, town 246 badly" in page.inner_text("#findings")
    captions = page.locator("#fit figcaption").all_text_contents()
    assert captions[:5] == ["cases, town 246fits badly", *(f"cases, {each}" for each in ODD)]
    assert page.inner_text("#fit .count") == "These are 12 of 400."
    assert page.locator("#reproduction figcaption").all_text_contents()[:5] == ["all patches", *ODD]
    assert float(page.locator("#parameters td").nth(1).text_content()) == pytest.approx(20.15, abs=0.3)
    assert "dI/dt = beta * I / N * S - gamma * I" in page.inner_text("#model")
    assert page.evaluate("[...document.images].every(each => each.naturalWidth > 0)")
    page.fill("nav input", "$X_")
    assert page.locator(".panels figcaption").all_text_contents() == ["cases, $x_1$", "$x_1$"]
    assert page.locator("#fit tbody tr:not([hidden])").count() == 1 and page.inner_text(".readout h3") == "$x_1$"
    page.fill("nav input", "")


def test_the_keyboard_reads_the_dates_data_and_quantiles_of_the_tables(page, result):
    page.locator("#fit .chart > svg").first.focus()
    assert page.inner_text("#tip").splitlines()[:2] == ["2 Mar 2024", f"Reported: {COUNTS[250, 5]}"]
    page.keyboard.press("End")
    own = result.forecast().query("patch == 'town 246' and date >= '2024-03-04'").set_index("quantile")["value"]
    assert page.inner_text("#tip").splitlines() == [
        "4 Mar 2024",
        f"Forecast, median: {own[0.5]:g}",
        f"50% prediction interval: {own[0.25]:g} to {own[0.75]:g}",
        f"95% prediction interval: {own[0.025]:g} to {own[0.975]:g}",
    ]


@pytest.mark.parametrize("scale", [np.log, np.asarray])
def test_the_data_are_drawn_where_the_axis_says(page, scale):
    page.evaluate(
        "on => { const box = document.querySelector('#fit .log'); box.checked = !on; box.click() }", scale is np.log
    )
    chart = page.locator("#fit .chart").first
    ticks = np.array(chart.locator(".y").evaluate_all("own => own.map(e => [+e.textContent, e.getAttribute('y') - 4])"))
    heights = np.array(re.findall(r" ([\d.]+)h0", chart.locator(".data").get_attribute("d")), float)
    line = np.polyfit(scale(ticks[:, 0]), ticks[:, 1], 1)
    assert heights == pytest.approx(np.polyval(line, scale(COUNTS[250])), abs=0.01)


def test_the_map_shows_each_patch_in_its_place_at_the_sliders_time(page, result):
    rt = result.epidemic().query("quantity == 'Rt'").set_index(["patch", "date"])["q50"]
    box = page.locator(".marks").bounding_box()
    side = box["height"] - box["width"] / 9  # of the grid, which is square and in the middle
    for index in (250, 3):
        x = box["width"] / 2 + side * (EAST[index] - 9.5) / 20
        y = box["height"] / 2 - side * (NORTH[index] - 9.5) / 20
        page.click(".marks", position={"x": x, "y": y})
        assert page.inner_text(".patch-fit figcaption").startswith(f"cases, {IDS[index]}")
        assert f"Median: {rt[IDS[index], '2024-03-02']:.3g} " in page.inner_text(".readout")
        pixel = "(e, [x, y]) => [...e.getContext('2d').getImageData(2 * x, 2 * y, 1, 1).data]"
        red, _, blue, _ = page.locator(".middle").evaluate(pixel, [x, y])
        assert (red > blue) == (rt[IDS[index], "2024-03-02"] > 1) == (index == 3)
    page.keyboard.press("ArrowRight")
    page.press(".time", "End")
    page.wait_for_selector(".heading:has-text('2024-03-04')")
    readout = page.inner_text(".readout")
    assert readout.startswith(IDS[23]) and f"Median: {rt[IDS[23], '2024-03-04']:.3g} " in readout


def test_a_phone_needs_no_sideways_scrolling_and_a_tap_reads_a_chart(opened):
    page = opened(viewport={"width": 360, "height": 740}, has_touch=True, is_mobile=True)
    page.locator("#fit .chart").first.tap(position={"x": 50, "y": 60})
    assert page.inner_text("#tip").splitlines()[:2] == ["26 Feb 2024", f"Reported: {COUNTS[250, 0]}"]
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_without_scripts_the_sentences_and_tables_still_read(opened):
    page = opened(java_script_enabled=False)
    assert "Rt is clearly above 1 in 200 of 400 patches." in page.inner_text("#answers")
    assert "need JavaScript" in page.inner_text("#fit") and not page.is_visible("nav input")
    assert page.locator("#fit tbody tr").count() == 400 and page.is_visible("#parameters table")


def test_a_notebook_shows_users_text_as_text(result):
    study = pb.load(sir(ModelName=TITLE))
    for shown in (study, result, result.project(1)):
        assert html.escape(TITLE) in (text := shown._repr_html_()) and "<script" not in text
    assert "dS/dt" in study._repr_html_()


def said(config, draws, converged=True):
    """Each answer's headline and sentences, as if a fit had found these draws of its one parameter."""
    project, values = read_project(config), np.reshape(draws, (1, -1, 1)).astype(float)
    system, horizon = project.fitted_system, project.forecast.horizon
    run, inputs = {"converged": converged, "seed": 0, "format_version": 2}, project.stored(project.inference)
    stored = StoredFit(run, groups_of(system.layout, values, {}), pd.DataFrame(), {}, inputs)
    stored.predictions["forecast.csv"] = tidy.forecast_table(system.model, predict(stored.fitted, horizon).series)
    if epidemic := epidemic_summaries(stored.fitted, horizon):
        stored.predictions["epidemic.csv"] = tidy.epidemic_table(system.model, epidemic)
    return [" ".join([each.headline, *each.sentences]) for each in answers(Estimates(stored)).values()]


def one_town(days, horizon=0):
    observed = stream({"time": np.arange(1, days + 1), "cases": 5})
    return sir(Priors={"beta": "LogNormal(0, 1)"}, Observations=observed, Forecast={"horizon": horizon})


@pytest.mark.parametrize(("days", "headline"), [(5, "Yes, the epidemic is growing."), (30, "No, the epidemic is shr")])
def test_growth_is_told_by_rt_where_the_data_end(days, headline):
    growing, where, coming = said(one_town(days), [0.5] * 8)
    rt = 0.5 / 0.2 * sir_by_scipy([0, days])[-1, 0, 0] / 1000
    assert growing.startswith(headline) and f"On day {days} the reproduction number, Rt, was {rt:.2f} (95%" in growing
    assert "one patch" in where and "no forecast" in coming


def test_an_interval_of_rt_around_1_gets_no_confident_answer():
    assert said(one_town(3), np.linspace(0.1, 0.31, 40))[0].startswith("It is unclear")


def test_a_fit_that_failed_its_checks_gets_no_number():
    assert set(said(one_town(5, 7), [0.5] * 8, converged=False)) == {"This fit cannot say, since it failed its checks."}


def test_a_forecast_over_patches_is_of_their_total_infections():
    table = {"patch": PATCHES.patch, "time": 20, "cases": 5}
    table = pd.concat([pd.DataFrame(table), pd.DataFrame(table | {"time": 19})])
    config = regions(Priors={"beta": "LogNormal(0, 1)"}, Observations=stream(table), Forecast={"horizon": 5})
    before, after = sir_by_scipy([0, 24, 25], weights=WEIGHTS)[1:, 0].sum(axis=1)
    assert said(config, [0.5] * 8)[2].startswith(
        f"Expect about {float(f'{before - after:.2g}'):g} new infections a day on day 25."
    )


def test_without_compartments_an_incomplete_last_week_is_not_taken_for_a_fall():
    units = GROUPS[["patch", "group"]]
    table = units.merge(pd.DataFrame({"date": ["2024-01-06", "2024-01-13", "2024-01-20"], "cases": 9}), how="cross")
    config = {
        "PatchFile": PATCHES,
        "GroupFile": GROUPS,
        "Continuous": {"level": "growth"},
        "Initial": {"level": 0},
        "Priors": {"growth": "Normal(0, 1)"},
        "Observations": stream(table, "0.01 * population * exp(level)", completeness=[0.5]),
        "Forecast": {"horizon": 7},
    }
    growing, where, coming = said(config, [np.log(1.3) / 7] * 400)
    assert growing.startswith("Yes, reports of cases are rising. From 13 January 2024 to 20 January 2024,")
    assert "changed by +30% (" in growing and "incomplete" in growing and "rising in all 6 series" in where
    mean = 0.01 * BY_GROUP.sum() * 1.3 ** (read_project(config).fitted_system.model.streams[0].times[-1] / 7 + 1)
    found = re.search(
        r"in total is forecast at (\d+) \(95% prediction interval: (\d+) to (\d+)\) on 27 January", coming
    )
    assert [*map(int, found.groups())] == pytest.approx(stats.poisson(mean).ppf([0.5, 0.025, 0.975]), abs=6)
    assert "was 54 so far, and is incomplete" in coming


def test_the_categories_of_a_split_rise_and_fall_as_shares_not_as_weights():
    table = {"time": np.repeat([1, 8], 2), "strain": ["old", "new"] * 2, "cases": 10}
    config = {
        "Population": 1000,
        "Indices": {"strain": ["old", "new"]},
        "Continuous": {"level": "growth"},
        "Initial": {"level": 0},
        "Parameters": {"speed[old]": 2, "speed[new]": 1},
        "Priors": {"growth": "Normal(0, 1)"},
        "Observations": stream(table, "exp(speed[strain] * level)", "Multinomial", over="strain"),
    }
    growing, where, _ = said(config, [-np.log(2) / 7] * 8)
    assert growing.startswith("This fit cannot say.") and "share of cases is clearly rising in 1 of 2 series" in where
    assert f"new at {1 / (1 + 2 ** (-8 / 7)):.2g} (" in where
