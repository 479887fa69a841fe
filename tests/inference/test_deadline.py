"""`max_minutes` in the stages before sampling, on a clock that counts the work done. The data are synthetic."""

from types import SimpleNamespace

import numpy as np
import pytest
from examples import SCHOOL, sir, stream

import patchsim_bayes as pb
from patchsim_bayes import messages
from patchsim_bayes.inference import deadline
from patchsim_bayes.inference.particle import pmmh
from patchsim_bayes.inference.particle.likelihood import LikelihoodEstimator
from patchsim_bayes.parallel import cores

OUTBREAK = sir(
    Solver="binomial",
    Priors={"beta": "LogNormal(-0.7, 0.3)"},
    Observations=stream({"time": [2, 4, 6, 8], "cases": [8, 12, 25, 40]}, likelihood="NegativeBinomial(5)"),
)


@pytest.fixture
def likelihoods(monkeypatch):
    """Those worked out so far. Each takes a minute, and nothing else takes any time."""
    calls, one = [], LikelihoodEstimator.one
    monkeypatch.setattr(LikelihoodEstimator, "one", lambda *arguments: calls.append(1) or one(*arguments))
    monkeypatch.setattr(deadline, "time", SimpleNamespace(monotonic=lambda: 60 * len(calls)))
    return calls


@pytest.mark.parametrize(
    ("minutes", "words"),
    [(3, "during its warm-up"), (300, "during its warm-up"), (2500, "during its warm-up"), (4500, "draws. Raise it")],
)
def test_pmmh_stops_within_a_few_filters_of_its_limit_in_every_stage(minutes, words, likelihoods, tmp_path):
    result = pb.load(OUTBREAK).fit("pmmh", max_minutes=minutes, seed=1)
    assert minutes < len(likelihoods) <= minutes + 16 + 2 * cores()
    assert result.run["problem_kinds"][0] == "time" and words in result.run["problems"][0]
    assert np.isfinite(result.summary()["mean"]).all()
    if minutes == 3:
        result.save(tmp_path)
        assert not pb.open_result(tmp_path).converged


def test_the_warm_up_of_pmmh_has_one_measure_of_progress_and_time_to_spare_changes_no_draw(monkeypatch):
    bars = []

    def progress_bar(label, total):
        bars.append((label, total, messages.progress_bar(label, total)))
        return bars[-1][-1]

    monkeypatch.setattr(pmmh, "progress_bar", progress_bar)
    free = pb.load(OUTBREAK).fit("pmmh", warmup=100, draws=20, seed=1)
    assert [(label, bar.n / total) for label, total, bar in bars] == [("warming up", 1), ("sampling", 1)]
    assert pb.load(OUTBREAK).fit("pmmh", warmup=100, draws=20, seed=1, max_minutes=60).posterior.equals(free.posterior)


@pytest.mark.parametrize("method", ["laplace", "svi"])
def test_an_approximation_that_is_cut_short_says_so(method):
    assert "time" in pb.load(SCHOOL).fit(method, max_minutes=1e-9, seed=1).run["problem_kinds"]
