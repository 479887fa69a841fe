"""A stored result keeps the data that it was fitted to. All the counts are synthetic."""

import shutil

import numpy as np
import pandas as pd
import pytest
from examples import GROUPS, INTERACTIONS, PATCHES, ROOT, regions, sir, sir_by_scipy, stream
from scipy import stats

import patchsim_bayes as pb
from patchsim_bayes.inputs.project import read_project, restore_project
from patchsim_bayes.inputs.tables.as_of import AsOf
from patchsim_bayes.model.reproduction import default_priors
from patchsim_bayes.model.reproduction.r0 import basic_reproduction_number
from patchsim_bayes.outputs.storage.folder import FITTED_ROWS, WHOLE_ROWS
from patchsim_bayes.outputs.storage.netcdf import groups_of
from patchsim_bayes.outputs.storage.observations import StoredObservations, observation_files
from patchsim_bayes.outputs.storage.stored_fit import StoredFit
from patchsim_bayes.outputs.tables.tidy import observation_table

STORED = ROOT / "tests" / "stored"
WEEKS = pd.date_range("2024-01-08", periods=6, freq="7D")
COUNTS = [14, 52, 131, 128, 60, 21]
WEEKLY = pd.DataFrame({"date": WEEKS, "cases": COUNTS})
BY_STRATUM = GROUPS[["patch", "group"]].merge(WEEKLY, how="cross")
VINTAGES = pd.concat(
    WEEKLY[:last].assign(as_of=WEEKS[last - 1], cases=[*COUNTS[: last - 1], COUNTS[last - 1] // 2])
    for last in range(2, 7)
)
CONFIGS = {
    "dated by the start": sir(Observations=stream(WEEKLY, dated="start")),
    "times and intervals": sir(Observations=stream({"time": [0.5, 1, 1.5], "cases": ["<5", "7", ">9"]})),
    "months": sir(Observations=stream({"date": ["2024-M01", "2024-M02"], "cases": [300, 40]})),
    "a total with a gap": sir(Observations=stream(WEEKLY.assign(cases=np.cumsum(COUNTS)).drop(3), cumulative=True)),
    "own periods": sir(Observations=stream({"start": [1, 3, 10], "end": [2, 9, 16], "cases": [3, 40, 100]})),
    "a line list by month": sir(
        Observations=stream({"date": WEEKS}, line_list=True, period="month", until="2024-02-29")
    ),
    "trials": sir(Observations=stream(WEEKLY.assign(tested=200), "R / N", "Binomial(tested)")),
    "revisions": sir(Observations=stream(VINTAGES, completeness={"periods": 2})),
    "a header": sir(Observations=stream({"week_start": WEEKS, "cases": COUNTS})),
    "years": sir(Observations=stream({"year": [2023, 2024], "cases": [300, 4]})),
    "rolling": sir(Observations=stream(WEEKLY, rolling=14)),
    "aggregated": sir(
        Observations=stream({"date": pd.date_range("2024-01-20", periods=90), "cases": 2}, aggregate="month")
    ),
    "replicates and a limit": sir(
        Observations=stream(pd.concat([WEEKLY, WEEKLY]), "I", "LogNormal(0.5)", repeated="each", limit=20)
    ),
    "stacked files": sir(Observations={"cases": {"file": [WEEKLY[3:], WEEKLY[:3]]}}),
    "a coarser age band": sir(
        Population=None,
        PatchFile=PATCHES[:1],
        GroupFile=pd.DataFrame({"patch": "North", "group": ["0-4", "5-17", "18+"], "population": [100, 200, 700]}),
        Initial={"I": 1},
        Observations=stream(WEEKLY.merge(pd.DataFrame({"group": ["0-17", "18+"]}), how="cross")),
    ),
    "last": sir(Observations=stream(WEEKLY, last=21)),
    "regions and groups": regions(
        PatchFile=PATCHES.assign(state=["a", "b", "a"]),
        GroupFile=GROUPS,
        InteractionFile=INTERACTIONS,
        Initial={"I": 1},
        Observations=stream(BY_STRATUM)
        | {"by_state": stream(WEEKLY.assign(state="b").rename(columns={"cases": "value"}))["cases"]},
    ),
    "categories": sir(
        Indices={"kind": ["mild", "severe"]},
        Observations=stream(WEEKLY.merge(pd.DataFrame({"kind": ["severe", "mild"]}), how="cross"), over="kind"),
    ),
}


@pytest.mark.parametrize("config", CONFIGS.values(), ids=CONFIGS)
def test_the_stored_observations_give_the_same_streams_without_the_file(config):
    project = read_project(config)
    inputs = project.portable()
    files = observation_files(project, inputs)
    others = {name: raw for name, raw in inputs.items() if not name.startswith(("cases", "by_state"))}
    restored = restore_project(others, reader=StoredObservations(files, FITTED_ROWS))
    pd.testing.assert_frame_equal(observation_table(restored.reports), observation_table(project.reports))
    assert restored.model.start == project.model.start
    for stored, fitted in zip(restored.model.streams, project.model.streams, strict=True):
        assert stored.frequency == fitted.frequency and len(stored.completeness) == len(fitted.completeness)
        for name in ("times", "begins", "ends", "report", "unit", "data", "lines", "incomplete"):
            np.testing.assert_array_equal(getattr(stored, name), getattr(fitted, name))
        np.testing.assert_array_equal(stored.level.unit_of, fitted.level.unit_of)
    if revisions := project.reports[0].revisions:
        np.testing.assert_equal(vars(restored.reports[0].revisions), vars(revisions))


def test_the_rows_that_last_leaves_out_are_stored_too():
    project = read_project(CONFIGS["last"])
    reader = StoredObservations(observation_files(project, inputs := project.portable()), WHOLE_ROWS)
    assert restore_project(inputs, AsOf(whole=True), reader=reader).reports[0].values.tolist() == COUNTS


def test_a_result_keeps_its_data_when_a_reader_changes(tmp_path, monkeypatch):
    monkeypatch.setattr("patchsim_bayes.inputs.observations.reading._reports", None)
    result = pb.open_result(shutil.copytree(STORED / "format-3", tmp_path / "first"))
    result.save(tmp_path / "second")
    in_bed = pd.read_csv(STORED / "format-3" / "inputs" / "in_bed.csv")["in_bed"]
    assert pb.open_result(tmp_path / "second")._stored.observed["value"].tolist() == in_bed.tolist()


def test_a_result_under_the_default_priors_keeps_its_beta_when_r0_is_worked_out_anew(monkeypatch):
    project = read_project(regions(Observations=stream(WEEKLY)))
    layout, named = project.fitted_system.named(project.fitted_system.prior_draws(5, np.random.default_rng(0))[None])
    stored = StoredFit({"format_version": 2, "seed": 0}, groups_of(layout, named, {}), None, {}, project.portable())
    monkeypatch.setattr(
        default_priors, "basic_reproduction_number", lambda *given: 2 * basic_reproduction_number(*given)
    )
    again = stored.system.named(stored.fitted.vectors)[1]
    for name, factor in (("beta", 1), ("R0", 2)):
        np.testing.assert_allclose(again[:, layout.places([name])], factor * named[0][:, layout.places([name])])


def test_a_result_whose_observations_were_edited_is_refused(tmp_path):
    folder = shutil.copytree(STORED / "format-3", tmp_path / "copy")
    (folder / FITTED_ROWS).write_text((folder / FITTED_ROWS).read_text().replace("298", "299"))
    with pytest.raises(pb.InputError, match=r"fitted\.csv is missing, or has changed"):
        pb.open_result(folder)


@pytest.mark.parametrize("version", [1, 2])
def test_an_earlier_result_still_takes_a_week_start_for_the_end_as_its_fit_did(version, tmp_path):
    pb.open_result(shutil.copytree(STORED / f"week-start-{version}", tmp_path / "old")).save(tmp_path / "again")
    result = pb.open_result(tmp_path / "again")
    susceptible = sir_by_scipy(np.arange(1, 30, 7), beta=result.posterior["beta"].to_numpy()[0, 0])[:, 0].ravel()
    expected = stats.poisson.logpmf(COUNTS[:4], -0.5 * np.diff(susceptible))
    np.testing.assert_allclose(result.log_likelihood()["cases"][0, 0], expected, atol=0.05)
