"""Every long job resumes in the same way, and every result saves what its job would have. The data are synthetic."""

import json

import numpy as np
import pandas as pd
import pytest
from examples import sir, stream

import patchsim_bayes as pb
from patchsim_bayes.cli.arguments import parser
from patchsim_bayes.results.result import Result
from patchsim_bayes.workflows.jobs import records
from patchsim_bayes.workflows.jobs.runner import run_all

JOBS = {
    "backtest": lambda study, folder, **given: study.backtest(folder, origins=[12], **given),
    "sbc": lambda study, folder, **given: study.sbc(folder, replicates=1, **given),
    "maximize": lambda study, folder, **given: study.maximize(folder, starts=2, **given),
    "profile": lambda study, folder, **given: study.profile("beta", folder, starts=2, **given),
    "sensitivity": lambda study, folder, **given: study.sensitivity(folder, samples=64, **given),
}
RESUMES_BY_DEFAULT = {"backtest", "sbc"}
KEPT = "kept from an earlier run"


@pytest.fixture(scope="module")
def study():
    reports = stream({"time": [4, 8, 12, 16], "cases": [10, 25, 60, 90]}, likelihood="NegativeBinomial(3)")
    priors = {"beta": "LogNormal(-0.7, 0.15)"}
    return pb.load(sir(Priors=priors, Observations=reports, Inference={"method": "laplace"}, Forecast={"horizon": 4}))


def record_of(folder, job):
    return json.loads((folder / f"{job}.json").read_text())


@pytest.mark.parametrize("job", JOBS)
def test_a_job_resumes_when_asked_and_only_from_the_records_of_this_format(job, study, tmp_path, capsys, monkeypatch):
    def was_resumed(**given):
        capsys.readouterr()
        JOBS[job](study, tmp_path / "run", **given)
        return KEPT in capsys.readouterr().err

    JOBS[job](study, tmp_path / "run", seed=1).save(tmp_path / "copy")
    assert record_of(tmp_path / "copy", job) == record_of(tmp_path / "run", job)
    assert was_resumed(seed=1) == (job in RESUMES_BY_DEFAULT)
    assert not was_resumed(seed=1, resume=False)
    assert was_resumed(resume=True) and record_of(tmp_path / "run", job)["seed"] == 1
    monkeypatch.setattr(records, "FORMAT_VERSION", records.FORMAT_VERSION + 1)
    assert not was_resumed(resume=True)


@pytest.mark.parametrize("job", ["fit", *JOBS])
def test_a_command_has_the_same_two_flags_and_the_default_of_its_method(job):
    command = [job, "config.yaml", "beta"] if job == "profile" else [job, "config.yaml"]
    chosen = [parser().parse_args(command + flags).resume for flags in (["--resume"], ["--no-resume"], [])]
    assert chosen == [True, False, job in RESUMES_BY_DEFAULT]


def test_a_fit_in_python_goes_on_from_its_folder(study, tmp_path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Result, "save", interrupt)
        study.fit(folder=tmp_path, seed=7)
    with pytest.raises(pb.InputError, match="changed since the fit was stopped"):
        study.fit(folder=tmp_path, resume=True, draws=50)
    resumed = study.fit(folder=tmp_path, resume=True)
    pd.testing.assert_frame_equal(resumed.summary(), study.fit(seed=7).summary())
    assert pb.open_result(tmp_path).run["seed"] == 7 and not (tmp_path / ".checkpoints").exists()


def test_a_backtest_and_its_scores_give_the_problems_of_its_origins(study, monkeypatch):
    monkeypatch.setattr(records, "run_all", lambda *given: run_all(*given[:4], quick=True))
    backtest = study.backtest(origins=[12, 20], seed=1)
    assert "Origin 20 flagged" in backtest.problems[-1] and "nothing can score" in backtest.problems[-1]
    assert backtest.scores.problems == backtest.problems


def test_scores_against_a_truth_of_another_spacing_have_a_problem():
    daily = pd.DataFrame({"date": pd.date_range("2024-01-07", periods=14), "value": 12})
    weekly = daily[6::7].assign(reference_date="2024-01-06", quantile=0.5)
    assert "7 days apart, and the truth 1" in pb.score(weekly, daily).problems[0]
    assert pb.score(weekly, daily[6::7]).problems == []


def test_a_trajectory_counts_its_unsolved_runs_and_saves_its_table(study, tmp_path):
    run = study.simulate(range(3), beta=np.array([0.5, 1e300, 0.4]))
    assert run.solved.tolist() == [True, False, True] and "1 of 3 runs" in run.problems[0]
    run.save(tmp_path)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "trajectory.csv"), run.to_frame(), check_dtype=False)
