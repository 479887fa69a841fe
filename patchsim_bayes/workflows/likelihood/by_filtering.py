"""The search for a stochastic model's maximum, by rounds of iterated filtering in which the better half go on."""

import numpy as np

from patchsim_bayes.errors import InputError
from patchsim_bayes.inference.maximum_likelihood.evaluation import REPLICATES, Evaluator
from patchsim_bayes.inference.maximum_likelihood.iterated_filtering import IteratedFilter, Tuning, can_split
from patchsim_bayes.inference.maximum_likelihood.space import Space
from patchsim_bayes.inputs.options.inference import Inference, can_block
from patchsim_bayes.inputs.project import Project
from patchsim_bayes.messages import logger
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.workflows.jobs.records import Record
from patchsim_bayes.workflows.jobs.rounds import Rounds, Task, Work
from patchsim_bayes.workflows.likelihood.starts import Search, disagreement, ranked, work_of

# Work is in particle-steps times strata, of which a core does about ten million a second.
QUICK_WORK = 6e7  # below which other processes are not worth starting
_FREE_WORK = 3e7  # which the last estimate may always use
_MOST_EVALUATION = 1e10  # for that estimate
_MOST_WORK = 1.5e11  # after which no third or fourth round starts
_PARTICLES = 1000
_ROUNDS = ((1, 50), (3, 40), (6, 40), (12, 40))  # the particles as a multiple of those, and the iterations
_MOST_SE = 0.5  # of the result, in one patch
_MOST_PLAIN_SD = 2.0  # of one plain filter, for it to be used


def search_by_filtering(space: Space, options: Inference, rounds: Rounds, starts: int | None) -> Search:
    system = space.system
    work = work_of(system)
    first_particles = options.particles or _PARTICLES
    by_patch = options.filter != "plain" and can_block(system) and can_split(system)
    slack = max(1.0, 0.6 * np.sqrt(space.size))  # the noise of the searches themselves
    count = starts or _default_starts(work)
    going: dict[str, Record] = {str(number): {"number": number} for number in range(1, count + 1)}
    ended: dict[str, Record] = {}
    spent = 0.0
    for number, (multiple, iterations) in enumerate(_ROUNDS, 1):
        particles = first_particles * multiple
        cost = len(going) * (iterations + 2 * REPLICATES) * particles * work
        spent += cost
        if spent > _MOST_WORK and number > 2:
            break
        best_before = next(iter(going.values())).get("loglik", -np.inf)
        sizes = {"particles": particles, "iterations": iterations, "by_patch": by_patch}
        going = _round(rounds, number, going, sizes, quick=cost < QUICK_WORK)
        ended = going | {label: record for label, record in ended.items() if label not in going}
        latest = list(going.values())
        best = latest[0]
        logger.info(f"The best log-likelihood is {best['loglik']:.2f}, with a standard error of {best['se']:.2f}.")
        problems = disagreement(latest, slack)
        has_stopped_rising = best["loglik"] - best_before < slack + 2 * best["se"]
        if number > 1 and not problems and has_stopped_rising:
            break
        going = dict(list(going.items())[: max(len(going) // 2, 2)])
        if number == 1 and by_patch and options.filter is None and _plain_will_do(rounds, best, 3 * first_particles):
            by_patch = False
            going = {label: record | {"tuning": None} for label, record in going.items()}
    alike = [record["point"] for record in latest if not disagreement([best, record], 2 * slack)]
    if len(alike) > 1:
        best = best | _best_of_alike(rounds, alike, 2 * best["particles"], by_patch)
    final, final_problems = _final_estimate(rounds, system, best, by_patch)
    return Search(ended, final, problems + final_problems, first_particles, by_patch)


def _default_starts(work: int) -> int:
    if work <= 2e4:
        return 8
    return 4 if work <= 6e4 else 2


def _round(rounds: Rounds, number: int, going: dict[str, Record], sizes: Task, quick: bool) -> dict[str, Record]:
    """Where each start has got to after it, with the best first."""
    method = "the iterated block particle filter" if sizes["by_patch"] else "IF2"
    filters = f"{sizes['iterations']} filters of {sizes['particles']:,} particles"
    logger.info(f"Round {number} of {method}: {len(going)} starts, {filters}.")
    tasks = {}
    for start, record in going.items():
        carried = {key: record[key] for key in ("number", "point", "tuning") if key in record}
        tasks[f"{start}.{number}"] = carried | sizes
    advanced = {}
    for label, record in ranked(rounds.run("start", iterated, tasks, quick)).items():
        start = label.partition(".")[0]
        advanced[start] = record | {"trace": going[start].get("trace", []) + record["trace"], "rounds": number}
    return advanced


def _plain_will_do(rounds: Rounds, best: Record, particles: int) -> bool:
    trial = {"point": best["point"], "particles": particles, "most": 0, "by_patch": False, "se": 1.0}
    return bool(_evaluation(rounds, "plain", _estimated, trial)["sd"] <= _MOST_PLAIN_SD)


def _best_of_alike(rounds: Rounds, alike: list[list[float]], particles: int, by_patch: bool) -> Record:
    """Their mean has less noise than any one of them, unless they lie along a curve."""
    rivals = alike if by_patch else alike[:1]
    task = {"points": [np.mean(alike, axis=0).tolist(), *rivals], "particles": particles, "by_patch": by_patch}
    return _evaluation(rounds, "mean", _compared, task)


def _final_estimate(rounds: Rounds, system: System, best: Record, by_patch: bool) -> tuple[Record, list[str]]:
    """The best record with a new estimate of its log-likelihood, and the problems of that."""
    logger.info("Estimating the log-likelihood there with fresh filters.")
    work = work_of(system)
    most_se = _MOST_SE * np.sqrt(len(system.model.strata.patches))
    task = {
        "point": best["point"],
        "by_patch": by_patch,
        "se": 0.8 * most_se,
        "particles": int(max(best["particles"], min(_FREE_WORK / REPLICATES / work, 1e5))),
        "most": int(min(_MOST_EVALUATION / REPLICATES / work, 1e6)),
    }
    final = best | _evaluation(rounds, "final", _estimated, task)
    if final["loglik"] == -np.inf:
        remedy = (
            "Allow the counts more noise, add `outliers`, or use `fit` with `method: abc`. `loglik` tells the time."
        )
        raise InputError("Observations", "the particle filter loses every particle, even at the best start.", remedy)
    problems = []
    if not final["se"] < most_se:
        problems.append(
            f"The log-likelihood has a standard error of {final['se']:.2f} even with {final['particles']:,} particles, "
            "and is likely too low. Allow the counts more noise, or add `outliers`."
        )
    if final["invalid"]:
        problems.append("At the maximum a rate turns negative or infinite in some runs. Guard it with max(0, ...).")
    return final, problems


def _evaluation(rounds: Rounds, label: str, work: Work, task: Task) -> Record:
    return ranked(rounds.run("evaluation", work, {label: task}))[label]


def _compared(project: Project, task: Task, generator: np.random.Generator) -> Record:
    evaluator = Evaluator(Space(project.fitted_system))
    point, best = evaluator.best_of(list(np.array(task["points"])), task["particles"], task["by_patch"], generator)
    return {"point": point.tolist(), "loglik": best.log_likelihood, "se": best.se, "particles": best.particles}


def _estimated(project: Project, task: Task, generator: np.random.Generator) -> Record:
    evaluator = Evaluator(Space(project.fitted_system))
    point = np.array(task["point"])
    estimate = evaluator.precisely(point, task["particles"], task["most"], task["by_patch"], task["se"], generator)
    return {
        "loglik": estimate.log_likelihood,
        "se": estimate.se,
        "sd": estimate.sd,
        "particles": estimate.particles,
        "invalid": estimate.invalid,
    }


def iterated(project: Project, task: Task, generator: np.random.Generator) -> Record:
    """One search. If it goes on from an earlier one and ends lower, the earlier point stands."""
    space = Space(project.fitted_system)
    particles = task["particles"]
    goes_on = "point" in task
    if goes_on:
        start = np.array(task["point"])
    else:
        start = space.nominal if task["number"] == 1 else space.draws(1, generator)[0]
    tuning = Tuning(*map(np.array, task["tuning"])) if task.get("tuning") else None
    searcher = IteratedFilter(space, task["by_patch"])
    end = searcher.run(start, tuning, particles, task["iterations"], generator, task.get("held"))
    points = [end.point, start] if goes_on else [end.point]
    point, best = Evaluator(space).best_of(points, particles, task["by_patch"], generator)
    return {
        "point": point.tolist(),
        "loglik": best.log_likelihood,
        "se": best.se,
        "tuning": [end.tuning.covariance.tolist(), end.tuning.initial.tolist()],
        "widths": end.sd.tolist(),
        "trace": end.trace,
        "particles": particles,
    }
