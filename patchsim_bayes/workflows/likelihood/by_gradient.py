"""The search for a deterministic model's maximum."""

import numpy as np

from patchsim_bayes.errors import InputError
from patchsim_bayes.inference.maximum_likelihood.gradient import GradientSearch
from patchsim_bayes.inference.maximum_likelihood.space import Space
from patchsim_bayes.inference.preconditioning.starts import find_starts
from patchsim_bayes.inputs.project import Project
from patchsim_bayes.messages import logger
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.workflows.jobs.records import Record
from patchsim_bayes.workflows.jobs.rounds import Rounds, Task
from patchsim_bayes.workflows.likelihood.starts import Search, disagreement, ranked, work_of

_SAME = 0.05  # between two maxima


def is_small(system: System) -> bool:
    """Whether all of its searches take less time than starting other processes."""
    return work_of(system) * system.layout.size < 3000


def search_by_gradient(space: Space, rounds: Rounds, starts: int | None) -> Search:
    count = starts or (16 if space.size <= 60 else 4)
    logger.info(f"Maximising by gradients from {count} starts.")
    tasks = {str(number): {"number": number} for number in range(1, count + 1)}
    records = ranked(rounds.run("start", _climbed, tasks, is_small(space.system)))
    best = next(iter(records.values()))
    if best["loglik"] == -np.inf:
        find_starts(space.system, "compiled", np.random.default_rng(0))  # which says why
        raise InputError("Priors", "the data are impossible at every start.", "Put likely values under Parameters.")
    problems = disagreement(list(records.values()), _SAME)
    if best["cut_short"]:
        problems.append(
            "The best search was still climbing when it stopped. Put its values under Parameters, and run again."
        )
    return Search(records, best, problems)


def _climbed(project: Project, task: Task, generator: np.random.Generator) -> Record:
    """The first start is at the config's own numbers. Every other one is the likeliest of many draws."""
    space = Space(project.fitted_system)
    climber = GradientSearch(space)
    top = climber.maximum(space.nominal) if task["number"] == 1 else None
    if top is None or top.log_density == -np.inf:
        candidates = 1 if task["number"] % 2 else 20
        top = climber.maximum(climber.start(generator, candidates))
    return {"point": top.point.tolist(), "loglik": top.log_density, "se": 0.0, "cut_short": top.cut_short}
