"""The tables and values by which packages speak to each other."""

import inspect
import re
from importlib import import_module

import pytest
from examples import ROOT, SCHOOL, sir

import patchsim_bayes as pb
from patchsim_bayes.inputs.keys.methods import METHODS
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.model.equations.resolver import Resolver
from patchsim_bayes.model.spec.solvers import SOLVERS
from patchsim_bayes.problems import Problem, problems_of, recorded


@pytest.mark.parametrize("name", METHODS)
def test_every_method_has_the_same_entry_point(name):
    module = import_module(f"patchsim_bayes.inference.{METHODS[name].module}")
    if hasattr(module, "Sampler"):
        assert list(inspect.signature(module.Sampler).parameters) == ["options", "generator"]
        assert list(inspect.signature(module.Sampler.sample).parameters) == ["self", "setup"]
    else:
        assert list(inspect.signature(module.sample).parameters) == ["setup", "options", "generator"]


@pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
def test_every_solver_has_a_step_that_can_do_what_its_entry_says(solver):
    system = read_project(sir(Solver=solver.name)).system
    assert (system.stepwise, system.random) == (solver.stepwise, solver.stochastic)
    assert bool(system.step.propensities) == solver.event_driven and not system.relaxed.random


def test_a_problem_is_known_by_its_kind_whatever_its_text():
    problems = [Problem("r_hat", "They disagree about the end of the forecast."), Problem("forecast", "Reworded.")]
    assert problems_of(recorded(problems)) == problems


def test_a_record_without_kinds_still_tells_the_forecast_from_the_fit():
    texts = ["The chains disagree about R0.", "9 of 1000 draws cannot be solved to the end of the forecast, and are..."]
    assert [each.kind for each in problems_of({"problems": texts})] == ["", "forecast"]


def test_a_fit_and_its_forecast_resolve_the_model_no_further(monkeypatch):
    study, made = pb.Study(read_project(SCHOOL)), []
    resolve = Resolver.__init__
    monkeypatch.setattr(Resolver, "__init__", lambda *given: made.append(1) or resolve(*given))
    assert study.fit(seed=1).converged and not made


def test_no_message_leaves_the_plural_to_its_reader():
    sources = [path for each in ("*.py", "*.html") for path in (ROOT / "patchsim_bayes").rglob(each)]
    assert [path.name for path in sources if re.search(r"[a-z]\(e?s\)", path.read_text())] == []
