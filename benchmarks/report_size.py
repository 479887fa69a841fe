"""The size and speed of report.html for 3,220 synthetic counties, with outlines, routes and weekly counts.

usage: python benchmarks/report_size.py [WEEKS] [OUTPUT_DIR]

Nothing is fitted: draws scattered around the true values stand in for a posterior. It needs Chromium on the PATH.
"""

import json
import shutil
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pandas as pd
from playwright.sync_api import sync_playwright

import patchsim_bayes as pb
from patchsim_bayes.forecasting.draws.trajectories import ParameterDraws
from patchsim_bayes.forecasting.reports.predictive import predict
from patchsim_bayes.inference.sampling.draws import Draws
from patchsim_bayes.inputs.project import read_project

ACROSS, DOWN, DRAWS = 70, 46, 100
IDS = np.array([f"{number:05}" for number in range(ACROSS * DOWN)])
COLUMN, ROW = np.divmod(np.arange(len(IDS)), DOWN)
# Milliseconds from an action until the browser has drawn the frame that shows it.
TIMED = """async ([selector, value, type]) => {
  const target = document.querySelector(selector), started = performance.now();
  const { left, top } = target.getBoundingClientRect();
  if (value !== null) target.value = value;
  const pointer = { bubbles: true, clientX: left + 150, clientY: top + 90, pointerType: "mouse" };
  target.dispatchEvent(new PointerEvent(type, pointer));
  await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
  return performance.now() - started;
}"""
ACTIONS = {
    "move the slider": (".time", ["1", "2", "3", "4", "5"], "input"),
    "change the layer": (".layer", ["0", "1", "2", "3", "4"], "change"),
    "hover on the map": (".marks", [None] * 5, "pointermove"),
    "click a patch": (".marks", [None] * 5, "click"),
    "search": ("nav input", ["0", "01", "012", "0123", "01234"], "input"),
}


def outlines():
    """A grid of cells with 40 vertices each, bent so that no edge is straight."""
    side = np.arange(10) / 10
    x = COLUMN[:, None] + np.r_[side, 1 + 0 * side, 1 - side, 0 * side, 0]
    y = ROW[:, None] + np.r_[0 * side, side, 1 + 0 * side, 1 - side, 0]
    rings = np.stack([-122 + 0.7 * (x + 0.1 * np.sin(17 * y + x)), 27 + 0.45 * (y + 0.1 * np.sin(19 * x + y))], axis=-1)
    features = [
        {"type": "Feature", "properties": {"fips": name}, "geometry": {"type": "Polygon", "coordinates": [ring]}}
        for name, ring in zip(IDS, rings.round(4).tolist(), strict=True)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


def config(folder, counts):
    people = np.random.default_rng(0).lognormal(10.3, 1.3, len(IDS)).round() + 100
    pairs = [(np.flatnonzero(ROW < DOWN - 1), 1), (np.flatnonzero(COLUMN < ACROSS - 1), DOWN)]
    ends = np.hstack([[first, first + step] for first, step in pairs])
    dates = pd.date_range("2024-01-06", periods=len(counts), freq="7D").strftime("%Y-%m-%d")
    cases = {"patch": np.tile(IDS, len(dates)), "date": dates.repeat(len(IDS)), "cases": counts.ravel()}
    return {
        "ModelName": "3,220 synthetic counties",
        "PatchFile": pd.DataFrame({"patch": IDS, "population": people}),
        "NetworkFile": pd.DataFrame({"source": IDS[ends.ravel()], "target": IDS[ends[::-1].ravel()], "weight": 0.25}),
        "Map": {"file": str(folder / "counties.geojson"), "patch": "fips"},
        "compartments": ["S", "I", "R"],
        "Initial": {"I": "0.0002 * N"},
        "Transitions": {"S -> I": "R0 / period * (0.9 * I / N + 0.1 * foi(I))", "I -> R": "1 / period"},
        "Parameters": {"period": len(counts) / 2},
        "Priors": {"R0": {"prior": "LogNormal(log(1.6), 0.2)", "per": "patch"}},
        "Observations": {"file": pd.DataFrame(cases), "mean": "0.2 * flow(S, I)", "likelihood": "NegativeBinomial(20)"},
        "Forecast": {"horizon": 28},
    }


def synthetic(folder, weeks):
    (folder / "counties.geojson").write_text(outlines())
    generator = np.random.default_rng(1)
    truth = 1.6 * np.exp(0.2 * np.sin(COLUMN / 9) * np.cos(ROW / 7) + 0.04 * generator.normal(size=len(IDS)))
    system = read_project(config(folder, np.ones((weeks, len(IDS)), int))).fitted_system
    counts = predict(ParameterDraws(system, truth[None], None, "compiled", 0), 0).series[0].values[0].astype(int)
    values = truth * generator.lognormal(0, 0.02, (1, DRAWS, len(IDS)))
    as_given = SimpleNamespace(to_values=lambda points: points)
    draws = Draws(as_given, values, {"pareto_k": 0.0}, [], method="laplace", approximate=True)
    with patch("patchsim_bayes.workflows.fitting.fit", return_value=draws):
        return pb.load(config(folder, counts)).fit(seed=1)


def in_a_browser(path):
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))))
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=chromium).new_page(offline=True)
        session = page.context.new_cdp_session(page)
        session.send("Performance.enable", {"timeDomain": "threadTicks"})

        def busy():  # in milliseconds of the page's own thread, which other work on the machine does not lengthen
            metrics = session.send("Performance.getMetrics")["metrics"]
            return next(1000 * each["value"] for each in metrics if each["name"] == "TaskDuration")

        page.goto(path.resolve().as_uri())
        ready = page.wait_for_function("document.querySelector('.ready') && performance.now()").json_value()
        print(f"open, with every chart drawn: {ready:.0f} ms, and {busy():.0f} ms of CPU time")
        page.locator(".marks").scroll_into_view_if_needed()
        for name, (selector, values, kind) in ACTIONS.items():
            before, times = busy(), [page.evaluate(TIMED, [selector, value, kind]) for value in values]
            each = (busy() - before) / len(values)
            print(f"{name}: median {np.median(times):.0f} ms, longest {max(times):.0f} ms, {each:.0f} ms of CPU time")


def main(weeks="16", output=None):
    with tempfile.TemporaryDirectory() as scratch:
        result, folder = synthetic(Path(scratch), int(weeks)), Path(output or Path(scratch) / "result")
        write = sys.modules[type(result).__module__].report

        def timed(*arguments):
            started = time.process_time()
            page = write(*arguments)
            print(f"{len(page) / 1e6:.1f} MB, written in {time.process_time() - started:.2f} s of CPU time")
            return page

        with patch("patchsim_bayes.results.result.report", timed):
            result.save(folder)
        in_a_browser(folder / "report.html")


if __name__ == "__main__":
    main(*sys.argv[1:])
