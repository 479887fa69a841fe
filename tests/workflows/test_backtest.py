"""Backtests: what an origin may see, going on after a stop, and the runners."""

import os
import signal
import subprocess
import sys
import time
from contextlib import closing

import numpy as np
import pandas as pd
import psutil
import pytest
import yaml
from examples import NETWORK, PATCHES, WEIGHTS, changed, regions, sir, sir_by_scipy, stream

import patchsim_bayes as pb
from patchsim_bayes.cli.main import main
from patchsim_bayes.inputs.project import read_project, restore_project
from patchsim_bayes.inputs.tables.as_of import AsOf
from patchsim_bayes.workflows.jobs.runner import Failure, run_all

DATES = pd.date_range("2024-03-01", periods=20)
MEANS = -0.5 * np.diff(sir_by_scipy(np.arange(21.0), weights=WEIGHTS)[:, 0], axis=0)
COUNTS = pd.DataFrame(
    {
        "date": DATES.repeat(3),
        "patch": [*PATCHES["patch"]] * 20,
        "cases": np.random.default_rng(0).poisson(MEANS).ravel(),
    }
)
ORIGINS = ["2024-03-10", "2024-03-12", "2024-03-14", "2024-03-16"]


def config(counts=COUNTS, **changes):
    own = regions(Priors={"beta": "Beta(5, 5)"}, Observations=stream(counts), Forecast={"horizon": 3})
    return changed(own, Inference={"seed": 1}, **changes)


def with_a_future(later):
    """Every table that changes with time, the same up to 10 March, and after it as `later` says."""
    counts = COUNTS.assign(vintage=COUNTS["date"] + pd.Timedelta(days=1))
    counts.loc[counts["vintage"] > ORIGINS[0], "cases"] += later
    revised = COUNTS[:9].assign(vintage=pd.Timestamp("2024-03-12"), cases=later)
    reversed_edges = NETWORK.assign(source=NETWORK["target"], target=NETWORK["source"], weight=1 / later)
    doses = pd.DataFrame({"date": ["2024-03-05", "2024-03-11"], "patch": "North", "count": [10, 100 * later]})
    return config(
        pd.concat([counts, revised])[: 60 + 3 * later],
        NetworkFile=pd.concat(
            [NETWORK.assign(date="2024-03-01"), reversed_edges[later // 3 :].assign(date="2024-03-11")]
        ),
        Covariates={"mobility": pd.DataFrame({"date": ["2024-03-01", "2024-03-11"], "mobility": [1, later]})},
        Events=[{"move": "S -> R", "file": doses}, {"move": "I -> R", "file": doses[1:]}],
        Transitions={"S -> I": "beta * mobility * foi(I)"},
    )


def test_to_change_everything_after_an_origin_leaves_its_forecast_as_it_was():
    def forecasts(later, origin):
        backtest = pb.load(with_a_future(later)).backtest(origins=[origin])
        assert (backtest.origins["status"] == "ok").all()
        return backtest.forecasts

    early, late = ([forecasts(later, origin) for later in (1, 3)] for origin in (ORIGINS[0], ORIGINS[2]))
    pd.testing.assert_frame_equal(*early, check_exact=True)
    assert set(early[0]["horizon"]) == {1, 2, 3}  # though the data were a day old
    assert not late[0]["value"].equals(late[1]["value"])


def seen_at(settings, origin):
    view = AsOf(pd.Timestamp(origin).toordinal())
    return restore_project(read_project(settings).portable(), view)


def test_an_origin_sees_the_latest_vintage_of_its_time_and_a_fit_the_latest_of_all():
    rows = [
        ("03-01", "03-01", 1),
        ("03-01", "03-02", 2),
        ("03-02", "03-02", 3),
        ("03-02", "03-04", 4),
        ("03-03", "03-04", 5),
    ]
    table = pd.DataFrame(
        [(f"2024-{date}", f"2024-{known}", n) for date, known, n in rows], columns=["date", "as_of", "n"]
    )
    settings = sir(Observations=stream(table))
    assert pb.load(settings).data()["value"].tolist() == [2, 4, 5]
    assert seen_at(settings, "2024-03-03").reports[0].values.tolist() == [2, 3]


def test_a_period_that_is_dated_by_its_start_is_not_seen_before_its_end():
    settings = sir(Observations=stream({"date": DATES[::7], "cases": [1, 2, 3]}, dated="start"))
    assert [len(seen_at(settings, each).reports[0].values) for each in ("2024-03-20", "2024-03-21")] == [2, 3]


def test_last_keeps_a_window_that_moves_the_start_and_the_calendar_with_it():
    settings = sir(Observations=stream({"date": DATES, "cases": 1}, "day_of_year", last=5))
    model = seen_at(settings, "2024-03-10").model
    assert str(model.start) == "2024-03-06" and len(model.streams[0].values) == 5
    assert pb.load(settings).data()["date"].tolist() == DATES[-5:].tolist()


def test_the_day_of_the_year_follows_the_calendar():
    settings = sir(StartDate="2024-12-30", Continuous={"x": "day_of_year"})
    days = np.diff(pb.load(settings).simulate(range(5))["x"][:, 0])
    np.testing.assert_allclose(days, [364.5, 365.5, 0.5, 1.5])


def test_a_planned_table_is_seen_whole():
    settings = with_a_future(3)
    settings["Events"][0]["planned"] = True
    assert [len(each.times) for each in seen_at(settings, ORIGINS[0]).model.events] == [2, 0]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("backtest")
    return pb.load(config()).backtest(folder, origins=ORIGINS), folder


def test_the_true_model_beats_the_flat_baseline_which_is_the_last_value_with_past_changes(finished):
    backtest, _ = finished
    summary = backtest.scores.summary().set_index("model")
    assert summary.at["study", "relative_wis"] < 0.7 and summary.at["study", "coverage_95"] > 0.85
    assert summary["forecasts"].tolist() == [36, 36]
    flat = backtest.forecasts.query(f"model == 'flat baseline' and patch == 'North' and origin >= '{ORIGINS[3]}'")
    known, flat = COUNTS["cases"].to_numpy()[:48:3], flat.set_index(["quantile", "horizon"])["value"]
    assert flat[0.5].tolist() == [known[-1]] * 3
    assert flat[0.99, 1] == known[-1] + np.abs(np.diff(known)).max()


def test_only_the_origins_whose_inputs_changed_are_run_again(finished, capsys):
    backtest, folder = finished
    corrected = COUNTS.assign(cases=COUNTS["cases"] + (COUNTS["date"] == "2024-03-15"))
    (folder / "origins" / f"{ORIGINS[0]}.json").write_text("{")
    again = pb.load(config(corrected)).backtest(folder, origins=ORIGINS)
    told = capsys.readouterr().err.splitlines()
    assert sorted(line.split()[1] for line in told if "earlier run" in line) == ORIGINS[1:3]
    same = [each.forecasts.query(f"origin < '{ORIGINS[3]}'") for each in (backtest, again)]
    pd.testing.assert_frame_equal(*same)


def written(folder, **changes):
    settings = config(**changes)
    for name, table in (("patches", PATCHES), ("network", NETWORK), ("cases", COUNTS)):
        table.to_csv(folder / f"{name}.csv", index=False)
    settings |= {"PatchFile": "patches.csv", "NetworkFile": "network.csv"}
    settings["Observations"]["cases"]["file"] = "cases.csv"
    (folder / "config.yaml").write_text(yaml.safe_dump(settings, sort_keys=False))
    return ["backtest", str(folder / "config.yaml"), "--output", str(folder / "out")]


def test_one_failed_origin_is_reported_and_loses_no_other(tmp_path, capsys):
    assert main([*written(tmp_path), "--origins", "2024-02-01", ORIGINS[0]]) == 3
    assert pd.read_csv(tmp_path / "out" / "origins.csv")["status"].tolist() == ["failed", "ok"]
    assert set(pd.read_csv(tmp_path / "out" / "by-origin.csv")["origin"]) == {ORIGINS[0]}
    assert "2024-02-01" in capsys.readouterr().err


def wait_for(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_stopped_backtest_leaves_no_process_and_goes_on_to_the_same_result(finished, tmp_path):
    arguments = written(tmp_path, Backtest={"from": ORIGINS[0], "to": ORIGINS[3], "every": 2})
    run = psutil.Popen(
        [sys.executable, "-m", "patchsim_bayes", *arguments],
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_for(lambda: list(tmp_path.glob("out/origins/2024*.json")))
    workers = run.children(recursive=True)
    run.send_signal(signal.SIGINT)
    assert run.wait(60) == 130
    wait_for(lambda: not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in workers), 30)
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/origins/2024*.json")}
    assert main(arguments) == 0 and all(path.stat().st_mtime_ns == when for path, when in kept.items())
    assert pd.read_csv(tmp_path / "out" / "forecasts.csv")["value"].tolist() == finished[0].forecasts["value"].tolist()


def test_a_worker_that_dies_costs_only_its_own_job():
    def work(shared, job):
        return os._exit(1) if job == 1 else shared // job

    with closing(run_all(work, 12, range(5), None)) as outcomes:
        found = dict(outcomes)
    assert [found[each] for each in (2, 3, 4)] == [6, 4, 3]
    assert isinstance(found[1], Failure) and "ZeroDivisionError" in found[0].reason


def test_on_dask_with_a_worker_killed_midway_the_results_are_the_same(finished, tmp_path):
    from concurrent.futures import ThreadPoolExecutor

    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 0, "scheduler_port": 0}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        workers = {}
        for name in ("one", "two"):  # each in an empty folder, and with no nanny to start it again
            (tmp_path / name).mkdir()
            own = [
                "--host=127.0.0.1",
                "--no-nanny",
                "--no-dashboard",
                "--nthreads=1",
                "--dashboard-address=127.0.0.1:0",
            ]
            arguments = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, *own]
            workers[name] = subprocess.Popen(
                [*arguments, "--name", name], cwd=tmp_path / name, stderr=subprocess.DEVNULL
            )
        try:
            client.wait_for_workers(2, timeout=120)
            with ThreadPoolExecutor(1) as pool:
                run = pool.submit(
                    pb.load(config()).backtest, tmp_path / "out", origins=ORIGINS, scheduler=cluster.scheduler_address
                )
                wait_for(lambda: run.done() or list(tmp_path.glob("out/origins/2024*.json")))
                busiest = max(cluster.scheduler.workers.values(), key=lambda each: len(each.processing))
                assert busiest.processing
                workers[busiest.name].kill()
                found = run.result(200)
        finally:
            for each in workers.values():
                each.kill()
                each.wait()
    pd.testing.assert_frame_equal(found.forecasts, finished[0].forecasts, check_exact=True)
