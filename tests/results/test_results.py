import csv
import json
import pickle
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import arviz
import numpy as np
import pandas as pd
import pytest
from examples import NETWORK, PATCHES, ROOT, WEIGHTS, regions, sir, sir_by_scipy, stream
from scipy import stats

import patchsim_bayes as pb
from patchsim_bayes.inputs.formats.text import holds_a_formula
from patchsim_bayes.outputs.storage.folder import Folder

IDS = {"North": "=1+1", "South": r"$\frac$ <b>", "01": "NA"}


@pytest.fixture(scope="module")
def result():
    means = -0.5 * np.diff(sir_by_scipy(np.arange(0, 29, 7), weights=WEIGHTS)[:, 0], axis=0)
    weeks = np.repeat([f"2024-W0{week}" for week in range(1, 5)], 3)
    table = pd.DataFrame({"date": weeks, "patch": [*IDS.values()] * 4, "cases": means.round().ravel()})
    config = regions(
        ModelName="Costs in $ and ^$",
        PatchFile=PATCHES.replace(IDS),
        NetworkFile=NETWORK.replace(IDS),
        Initial={"I": {"=1+1": 5}},
        Parameters={"R0": "beta / gamma"},
        Priors={"beta": {"prior": "LogNormal(-0.7, 0.3)", "per": "patch"}},
        Observations=stream(table[table.date != "2024-W02"]),
        Forecast={"horizon": 10},
    )
    return pb.load(config).fit(seed=1)


@pytest.fixture(scope="module")
def saved(result, tmp_path_factory):
    result.save(folder := tmp_path_factory.mktemp("result"))
    return folder


def test_a_moved_result_opens_whole_and_forecasts(result, saved, tmp_path):
    opened = pb.open_result(shutil.copytree(saved, tmp_path / "moved"))
    assert opened.posterior.equals(result.posterior) and opened.converged
    pd.testing.assert_frame_equal(opened.summary(), result.summary(), check_exact=True)
    pd.testing.assert_frame_equal(opened.forecast(), result.forecast(), check_exact=True)
    pd.testing.assert_frame_equal(opened.forecast(horizon=10), result.forecast())
    assert opened.forecast(horizon=70)["date"].max() == pd.Timestamp("2024-04-07")


@pytest.mark.parametrize("folder", sorted((ROOT / "tests" / "stored").glob("format-*")), ids=lambda path: path.name)
def test_a_result_of_each_released_format_opens_and_forecasts(folder, tmp_path):
    opened = pb.open_result(shutil.copytree(folder, tmp_path / "old"))
    assert opened.posterior["beta"].mean() == pytest.approx(opened.summary().loc["beta", "mean"])
    assert opened.summary().loc["beta", "mean"] == pytest.approx(1.735, abs=0.03)
    assert opened.forecast(horizon=10)["date"].max() == pd.Timestamp("1978-02-14")
    opened.save(tmp_path / "new", log_likelihood=True)
    assert "The fit converged" in (tmp_path / "new" / "report.html").read_text()


def test_the_stored_config_gives_the_same_draws(result, saved):
    assert pb.load(saved / "inputs" / "config.yaml").fit().posterior.equals(result.posterior)


def test_arviz_reads_the_posterior_and_agrees_with_the_summary(result, saved):
    data = arviz.from_netcdf(saved / "posterior.nc")
    assert data.posterior["R0"].dims == ("chain", "draw", "patch")
    assert list(data.posterior["patch"]) == list(IDS.values())
    theirs = arviz.summary(data, round_to="none")
    tails = arviz.ess(data, method="tail", prob=(0.05, 0.95))  # ArviZ 1 has other levels by default
    np.testing.assert_allclose(result.summary()["ess_tail"].filter(like="R0["), tails["R0"], rtol=1e-9)
    for column in ("mean", "sd", "ess_bulk", "r_hat"):
        np.testing.assert_allclose(result.summary()[column], theirs.loc[result.summary().index, column], rtol=1e-9)


def test_arviz_draws_its_predictive_plots_from_the_stored_groups(result, saved):
    data = arviz.from_netcdf(saved / "posterior.nc")
    (name,) = data.observed_data.data_vars
    observed, drawn = data.observed_data[name], data.posterior_predictive[name]
    assert observed.to_numpy().tolist() == result._stored.observed["value"].tolist()
    assert drawn.shape == (*result.posterior["R0"].shape[:2], len(observed))
    rows = result._stored.observed.merge(result.forecast().query("quantile == 0.5"), on=["patch", "date"], how="left")
    np.testing.assert_allclose(drawn.median(["chain", "draw"]), rows["value_y"], atol=1)
    assert data.prior["R0"].dims == data.posterior["R0"].dims and data.prior["R0"].std() > data.posterior["R0"].std()
    if arviz.__version__ < "1":
        plots = arviz.plot_ppc(data, num_pp_samples=5), arviz.plot_dist_comparison(data, var_names="R0")
    else:
        plots = arviz.plot_ppc_dist(data, num_samples=5), arviz.plot_prior_posterior(data, var_names=["R0"])
    assert all(each is not None for each in plots)


def test_the_forecast_fills_gaps_and_covers_the_horizon_at_the_hub_quantiles(result):
    forecast = result.forecast()
    assert list(forecast) == ["scenario", "stream", "patch", "date", "quantile", "value"]
    assert list(forecast["date"].unique()) == list(pd.date_range("2024-01-07", periods=6, freq="7D"))
    assert forecast["quantile"].unique().tolist() == [0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99]
    assert len(forecast) == 3 * 6 * 23


def test_a_forecast_holds_the_observation_noise():
    observations = stream({"time": [1, 2], "cases": [60, 90]}, "10 * I", "NegativeBinomial(k)")
    config = sir(Priors={"k": "Uniform(4.999, 5.001)"}, Observations=observations, Forecast={"horizon": 8})
    last = pb.load(config).fit("laplace", seed=1).forecast().query("time == 10")
    expected = stats.nbinom(5, 5 / (5 + 10 * sir_by_scipy([10])[0, 1, 0]))
    np.testing.assert_allclose(expected.cdf(last["value"]), last["quantile"], atol=0.025)


def test_a_forecast_that_cannot_be_solved_is_flagged_and_the_fit_is_kept():
    observations = stream({"time": [1, 2], "cases": [1, 2]})
    config = sir(Transitions={"S -> R": {"flow": 100}}, Priors={"beta": "Beta(5, 5)"}, Observations=observations)
    result = pb.load(config).fit(seed=1)
    assert not result.converged and "Shorten the horizon" in result.run["problems"][0]
    assert result.forecast()["time"].max() == 2 and result.forecast()["value"].notna().all()


def test_users_text_stays_text(result, saved):
    assert "\nbaseline,cases,'=1+1," in (saved / "forecast.csv").read_text()
    assert [axes.get_title("left") for axes in result.plot_fit().axes] == [f"cases, {each}" for each in IDS.values()]
    figure = result.project(7, scenarios={r"_$\frac$": {}}).plot()
    assert figure._repr_png_() and r"_$\frac$" in [each.get_text() for each in figure.legends[0].get_texts()]
    assert {path.name for path in saved.glob("*.png")} == {
        "fit.png",
        "priors.png",
        "pairs.png",
        "traces.png",
        "reproduction.png",
        "infections.png",
        "attack-rate.png",
    }


def test_no_csv_file_holds_a_formula_and_the_ids_read_back_unchanged(result, saved, tmp_path):
    result.project(7, thresholds=[5], scenarios={"@less": {"Parameters": {"beta": 0}}}).save(tmp_path)
    paths = [*saved.rglob("*.csv"), *tmp_path.glob("*.csv")]
    cells = {cell for path in paths for row in csv.reader(path.read_text().splitlines()) for cell in row}
    assert [cell for cell in cells if re.match(r"[=+@]|-(?![\d.e-]+$|inf$)", cell)] == [] and "'@less" in cells
    assert list(pb.open_result(saved).forecast()["patch"].unique()) == list(IDS.values())
    assert sorted(path.name for path in (saved / "inputs").glob("*.txt")) == [
        "cases.txt",
        "networkfile.txt",
        "patchfile.txt",
    ]


@pytest.mark.parametrize(
    "cell", ["=A1", "+a", "@a", "-2+3", "- x", "-1|a", '"=A1"', " =A1", "-5", "-1.5e-3", "-", "a-b", "+7"]
)
def test_a_formula_is_told_from_a_number_or_a_dash(cell):
    for text in (f"{cell},b\n1,2\n", f"a;b\r\n1;{cell}\r\n", f"a\tb\n1\t{cell}"):
        for encoding in ("utf-8-sig", "utf-16"):
            assert holds_a_formula(text.encode(encoding)) == (cell not in ("-5", "-1.5e-3", "-", "a-b", "+7"))


def test_a_pickle_in_a_strangers_result_is_refused_and_never_run(saved, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").mkdir, ()

    run, files = Folder(saved).read()
    for name in ("posterior.nc", "summary.csv"):
        Folder(tmp_path / name).write(run, files | {name: pickle.dumps(Trap())})
        with pytest.raises(pb.InputError, match="not those of a fit"):
            pb.open_result(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_a_fault_in_the_report_does_not_lose_the_fit(result, tmp_path, monkeypatch):
    monkeypatch.setattr("patchsim_bayes.results.result.report", None)
    with pytest.raises(TypeError):
        result.save(tmp_path)
    assert pb.open_result(tmp_path).posterior.equals(result.posterior)


def test_two_writers_at_once_leave_one_whole_result(tmp_path):
    def write_and_read(files):
        Folder(tmp_path).write({}, files)
        return Folder(tmp_path).read()[1]

    with ThreadPoolExecutor(4) as pool:
        assert all(each in (OLD, NEW) for each in pool.map(write_and_read, [OLD, NEW] * 10))


def test_the_run_record_holds_what_it_promises(saved):
    run = json.loads((saved / "run.json").read_text())
    assert (run["format_version"], run["converged"], run["approximate"], run["seed"]) == (3, True, False, 1)
    assert run["versions"]["numpy"] == np.__version__
    assert run["hashes"]["config.yaml"] == run["files"]["inputs/config.yaml"]
    assert run["timings"]["sample"] > 0 and run["diagnostics"]["rejections"]["with_weight"] == 0


def test_a_changed_result_is_refused(saved, tmp_path):
    folder = shutil.copytree(saved, tmp_path / "copy")
    (folder / "summary.csv").write_text("parameter,mean\n")
    with pytest.raises(pb.InputError, match=r"summary\.csv is missing, or has changed"):
        pb.open_result(folder)


OLD = {"a.csv": b"old a", "only-old.png": b"old", "inputs/b.csv": b"old b"}
NEW = {"a.csv": b"new a", "only-new.png": b"new", "inputs/b.csv": b"new b"}


def test_a_swap_stopped_at_any_point_opens_as_one_whole_result(tmp_path, monkeypatch):
    outcomes = []
    for stop in range(30):
        folder, calls = tmp_path / str(stop), iter(range(100))
        Folder(folder).write({"format_version": 1}, OLD)
        (folder / "notes.txt").write_text("mine")

        def stopping(original, calls=calls, stop=stop):
            def operation(*args, **options):
                if next(calls) >= stop:
                    raise KeyboardInterrupt
                return original(*args, **options)

            return operation

        with monkeypatch.context() as patch:
            for method in ("rename", "replace", "unlink", "mkdir"):
                patch.setattr(Path, method, stopping(getattr(Path, method)))
            try:
                Folder(folder).write({"format_version": 1}, NEW)
                outcomes.append("finished")
            except KeyboardInterrupt:
                outcomes.append("stopped")
        files = Folder(folder).read()[1]
        assert files in (OLD, NEW)
        assert {path.name for path in folder.glob("*.png")} < files.keys()
        assert (folder / "notes.txt").read_text() == "mine"
        outcomes[-1] += " new" if files == NEW else " old"
    assert set(outcomes) == {"stopped old", "stopped new", "finished new"}


def test_a_file_that_we_did_not_write_is_never_replaced(tmp_path):
    (tmp_path / "a.csv").write_text("mine")
    with pytest.raises(pb.InputError, match=r"would replace a\.csv"):
        Folder(tmp_path).write({"format_version": 1}, NEW)
    assert (tmp_path / "a.csv").read_text() == "mine"


def test_a_file_of_ours_that_has_been_edited_is_kept_beside_the_new_one(tmp_path):
    Folder(tmp_path).write({}, OLD)
    (tmp_path / "inputs" / "b.csv").write_text("my edit")
    Folder(tmp_path).write({}, NEW)
    assert Folder(tmp_path).read()[1] == NEW
    assert [path.read_text() for path in tmp_path.rglob("*.edited*")] == ["my edit"]


def test_a_strangers_record_cannot_reach_outside_its_folder(tmp_path):
    (tmp_path / "precious").write_text("mine")
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "run.json").write_text(json.dumps({"format_version": 1, "files": {"../precious": ""}}))
    Folder(tmp_path / "out").write({"format_version": 1}, NEW)
    assert (tmp_path / "precious").read_text() == "mine"
