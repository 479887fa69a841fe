import numpy as np
import pytest
from examples import SCHOOL, assert_matches_reference, system_of

import patchsim_bayes as pb
from patchsim_bayes import messages
from patchsim_bayes.inference import fitting
from patchsim_bayes.inference.nuts import sampling
from patchsim_bayes.inputs.options.inference import Inference


def test_a_retry_that_is_worse_does_not_replace_the_earlier_run(monkeypatch):
    setup = fitting.prepare(system_of(SCHOOL), "compiled", np.random.default_rng(0), messages.Stopwatch())
    offsets, check = iter([1, 0.7, 3, 2]), sampling.check_convergence

    def with_one_chain_apart(coordinates, points, diverging):
        apart = np.array([next(offsets), 0, 0, 0])[:, None, None] * points.std(axis=(0, 1))
        return check(coordinates, points + apart, diverging)

    monkeypatch.setattr(sampling, "check_convergence", with_one_chain_apart)
    monkeypatch.setattr(sampling, "improved_map", lambda _, transport, *__: transport)
    draws = fitting.sample_and_check(setup, Inference(draws=200), np.random.default_rng(0), messages.Stopwatch())
    assert draws.problems and draws.diagnostics["effort"]["attempt"] == 2
    assert [each["effort"]["attempt"] for each in draws.diagnostics["earlier_attempts"]] == [1, 3, 4]


def test_chains_that_are_only_too_short_go_on_and_keep_their_draws():
    short, long = (pb.load(SCHOOL).fit(draws=each, seed=1) for each in (130, 1000))
    assert short.converged and short.run["diagnostics"]["effort"]["thinning"] > 1
    assert not short.run["diagnostics"]["earlier_attempts"] and short.posterior.sizes["draw"] == 130
    assert np.isin(short.posterior["beta"][:, :30], long.posterior["beta"]).all()


@pytest.mark.parametrize("method", ["nuts", "pmmh"])
def test_max_minutes_ends_a_fit_with_the_draws_so_far(method, tmp_path):
    study = pb.load(SCHOOL)
    study.fit(method, draws=10, warmup=20)  # so that compiling takes none of the time
    result = study.fit(method, draws=10**6, max_minutes=0.04)
    assert "time" in result.run["problem_kinds"] and result.posterior.sizes["draw"] < 10**6
    assert_matches_reference(result.summary(), "school", 0.5, 0.5)
    result.save(tmp_path)
    assert not pb.open_result(tmp_path).converged


@pytest.mark.parametrize("sampler", ["nutpie", "pyro"])
def test_a_fit_with_no_time_to_sample_gives_its_approximation_and_says_so(sampler, tmp_path):
    result = pb.load(SCHOOL).fit(sampler=sampler, max_minutes=1e-9)
    assert result.run["problem_kinds"] == ["time"] and result.run["approximate"]
    assert_matches_reference(result.summary(), "school", 0.5, 0.5)
    result.save(tmp_path)
    assert "unchecked approximation" in (tmp_path / "report.html").read_text("utf-8")


def test_time_to_spare_changes_no_draw():
    assert pb.load(SCHOOL).fit(seed=1, max_minutes=60).posterior.equals(pb.load(SCHOOL).fit(seed=1).posterior)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"max_minutes": 0}, "max_minutes"), ({"method": "smc", "max_minutes": 1}, "cannot stop early")],
)
def test_a_limit_that_cannot_be_kept_is_refused(options, words):
    with pytest.raises(pb.InputError, match=words):
        pb.load(SCHOOL).fit(**options)


def test_long_work_without_a_terminal_tells_the_time_left(monkeypatch, capsys):
    clock = iter([0, 0, 5, 30, 31, 200])
    monkeypatch.setattr(messages, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    with messages.progress_bar("sampling", 200) as bar:
        for count in (100, 5, 5, 1, 69):  # the first hundred were kept from an earlier run
            bar.update(count)
    lines = ["Sampling: 55% done, and about 4 minutes left.", "Sampling: 90% done, and about 50 s left."]
    assert capsys.readouterr().err.splitlines() == lines
