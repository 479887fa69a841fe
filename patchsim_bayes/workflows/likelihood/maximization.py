"""Maximum likelihood from several starts, of which the best must agree."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, listed
from patchsim_bayes.inference.maximum_likelihood.evaluation import REPLICATES, Evaluator
from patchsim_bayes.inference.maximum_likelihood.gradient import GradientSearch
from patchsim_bayes.inference.maximum_likelihood.iterated_filtering import IteratedFilter, Tuning, can_split
from patchsim_bayes.inference.maximum_likelihood.space import Space
from patchsim_bayes.inference.preconditioning.starts import find_starts
from patchsim_bayes.inputs.options.inference import Inference, can_block, check_filter
from patchsim_bayes.inputs.project import Project
from patchsim_bayes.messages import logger, tell
from patchsim_bayes.model.equations.checks import check_differentiable, check_values
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.outputs.storage.folder import MAXIMIZE, PROFILE, Folder, digest
from patchsim_bayes.outputs.storage.record import versions
from patchsim_bayes.results.maximum import MAXIMUM_FILES, Maximum, maximum_files
from patchsim_bayes.workflows.jobs.records import Record
from patchsim_bayes.workflows.jobs.rounds import Rounds, Task, finished

# Work is in particle-steps times strata, of which a core does about ten million a second.
QUICK_WORK, _FREE_WORK, _MOST_EVALUATION, _MOST_WORK = 6e7, 3e7, 1e10, 1.5e11
_PARTICLES = 1000
_ROUNDS = ((1, 50), (3, 40), (6, 40), (12, 40))  # the particles as a multiple of those, and the iterations
_SE, _PLAIN_SD = 0.5, 2.0  # the most for the result in one patch, and for one plain filter to be used
_SAME = 0.05  # between two deterministic maxima


@dataclass(frozen=True)
class Found:
    """The best start first."""

    starts: dict[str, Record]
    final: Record
    problems: list[str]
    particles: int = 0  # of the first round
    by_patch: bool = False


def search_space(project: Project, options: Inference) -> Space:
    system = project.fitted_system
    if options.engine == "torch":
        raise InputError("Inference", "the likelihood is maximised only on the compiled engine.", "Remove `engine`.")
    space = Space(system)
    check_values(system)
    if not system.random:
        check_differentiable(system)
    check_filter(system, options)
    if system.random and options.filter == "block" and can_block(system) and not can_split(system):
        cause = (
            "the block method needs a copy of each parameter in each patch, which the network's weights cannot have."
        )
        raise InputError("Inference.filter", cause, "Fix the parameters of Coupling, or use `filter: plain`.")
    return space


def work_of(system: System) -> int:
    return len(system.stops) * system.size


def is_small(system: System) -> bool:
    """Whether all of a deterministic model's searches take less time than starting other processes."""
    return work_of(system) * system.layout.size < 3000


def search(space: Space, options: Inference, rounds: Rounds, starts: int | None) -> Found:
    return (_by_filtering if space.system.random else _by_gradient)(space, options, rounds, starts)


def _ranked(records: dict[str, Record]) -> dict[str, Record]:
    if not (done := finished(records)):
        raise InputError("maximize", f"every start failed: {next(iter(records.values()))['problems'][0]}")
    return dict(sorted(done.items(), key=lambda each: each[1]["se"] - each[1]["loglik"]))


def _disagreement(ranked: dict[str, Record], slack: float) -> list[str]:
    if len(ranked) < 2:
        return ["Only one start finished, so nothing confirms its maximum. Raise --starts."]
    best, second, *_ = ranked.values()
    gap, noise = abs(best["loglik"] - second["loglik"]), slack + 2 * np.hypot(best["se"], second["se"])
    if gap <= noise < np.inf:
        return []
    return [
        f"The two best starts end {gap:.2f} apart in log-likelihood, where noise explains {noise:.2f}. There may be "
        "several maxima, and a higher one unfound. Raise --starts, or put the best values under Parameters."
    ]


def _by_gradient(space: Space, _options: Inference, rounds: Rounds, starts: int | None) -> Found:
    count = starts or (16 if space.size <= 60 else 4)
    logger.info(f"Maximising by gradients from {count} starts.")
    tasks = {str(number): {"number": number} for number in range(1, count + 1)}
    ranked = _ranked(rounds.run("start", _climbed, tasks, is_small(space.system)))
    best = next(iter(ranked.values()))
    if best["loglik"] == -np.inf:
        find_starts(space.system, "compiled", np.random.default_rng(0))  # which says why
        raise InputError("Priors", "the data are impossible at every start.", "Put likely values under Parameters.")
    unfinished = ["The best search was still climbing when it stopped. Put its values under Parameters, and run again."]
    return Found(ranked, best, _disagreement(ranked, _SAME) + unfinished * best["cut_short"])


def _climbed(project: Project, task: Task, generator: np.random.Generator) -> Record:
    """The first start is at the config's own numbers. Every other one is the likeliest of many draws."""
    climber = GradientSearch(space := Space(project.fitted_system))
    found = climber.maximum(space.nominal) if task["number"] == 1 else None
    if found is None or found.log_density == -np.inf:
        found = climber.maximum(climber.start(generator, 1 if task["number"] % 2 else 20))
    return {"point": found.point.tolist(), "loglik": found.log_density, "se": 0.0, "cut_short": found.cut_short}


def _by_filtering(space: Space, options: Inference, rounds: Rounds, starts: int | None) -> Found:
    system, spent = space.system, 0.0
    work, patches = work_of(system), len(system.model.strata.patches)
    count, first = starts or (8 if work <= 2e4 else 4 if work <= 6e4 else 2), options.particles or _PARTICLES
    by_patch = options.filter != "plain" and can_block(system) and can_split(system)
    slack = max(1.0, 0.6 * np.sqrt(space.size))  # the noise of the searches themselves
    going: dict[str, Record] = {str(number): {"number": number} for number in range(1, count + 1)}
    ended: dict[str, Record] = {}
    for number, (multiple, iterations) in enumerate(_ROUNDS, 1):
        particles, before = first * multiple, next(iter(going.values())).get("loglik", -np.inf)
        cost = len(going) * (iterations + 2 * REPLICATES) * particles * work
        if (spent := spent + cost) > _MOST_WORK and number > 2:
            break
        method = "the iterated block particle filter" if by_patch else "IF2"
        logger.info(
            f"Round {number} of {method}: {len(going)} starts, {iterations} filters of {particles:,} particles."
        )
        sizes = {"particles": particles, "iterations": iterations, "by_patch": by_patch}
        tasks = {f"{label}.{number}": _carried(each) | sizes for label, each in going.items()}
        records = _ranked(rounds.run("start", iterated, tasks, cost < QUICK_WORK))
        going = {(own := label.partition(".")[0]): _joined(going[own], each, number) for label, each in records.items()}
        ended, best = going | {key: each for key, each in ended.items() if key not in going}, next(iter(going.values()))
        logger.info(f"The best log-likelihood is {best['loglik']:.2f}, with a standard error of {best['se']:.2f}.")
        problems = _disagreement(going, slack)
        alike = [each["point"] for each in going.values() if not _disagreement({"a": best, "b": each}, 2 * slack)]
        if number > 1 and not problems and best["loglik"] - before < slack + 2 * best["se"]:
            break
        going = dict([*going.items()][: max(len(going) // 2, 2)])
        if number == 1 and by_patch and options.filter is None:
            trial = {"point": best["point"], "particles": 3 * first, "most": 0, "by_patch": False, "se": 1.0}
            if _single(rounds, "plain", trial)["sd"] <= _PLAIN_SD:
                by_patch, going = False, {label: each | {"tuning": None} for label, each in going.items()}
    if len(alike) > 1:  # whose mean has less noise than any one of them, unless they lie along a curve
        points = [np.mean(alike, axis=0).tolist(), *alike[: len(alike) if by_patch else 1]]
        best = best | _single(
            rounds, "mean", {"points": points, "particles": 2 * best["particles"], "by_patch": by_patch}
        )
    logger.info("Estimating the log-likelihood there with fresh filters.")
    wanted = _SE * np.sqrt(patches)
    task = {"point": best["point"], "by_patch": by_patch, "se": 0.8 * wanted}
    task |= {"particles": int(max(best["particles"], min(_FREE_WORK / REPLICATES / work, 1e5)))}
    final = best | _single(rounds, "final", task | {"most": int(min(_MOST_EVALUATION / REPLICATES / work, 1e6))})
    if final["loglik"] == -np.inf:
        remedy = (
            "Allow the counts more noise, add `outliers`, or use `fit` with `method: abc`. `loglik` tells the time."
        )
        raise InputError("Observations", "the particle filter loses every particle, even at the best start.", remedy)
    if not final["se"] < wanted:
        noise = (
            f"The log-likelihood has a standard error of {final['se']:.2f} even with {final['particles']:,} particles"
        )
        problems.append(f"{noise}, and is likely too low. Allow the counts more noise, or add `outliers`.")
    if final["invalid"]:
        problems.append("At the maximum a rate turns negative or infinite in some runs. Guard it with max(0, ...).")
    return Found(ended, final, problems, first, by_patch)


def _carried(record: Record) -> Task:
    return {key: record[key] for key in ("number", "point", "tuning") if key in record}


def _joined(earlier: Record, later: Record, rounds: int) -> Record:
    return later | {"trace": earlier.get("trace", []) + later["trace"], "rounds": rounds}


def _single(rounds: Rounds, label: str, task: Task) -> Record:
    records = rounds.run("evaluation", _evaluated, {label: task})
    return next(iter(_ranked(records).values()))


def _evaluated(project: Project, task: Task, generator: np.random.Generator) -> Record:
    evaluator = Evaluator(Space(project.fitted_system))
    if "points" in task:
        point, found = evaluator.best_of([*np.array(task["points"])], task["particles"], task["by_patch"], generator)
        return {"point": point.tolist(), "loglik": found.log_likelihood, "se": found.se, "particles": found.particles}
    found = evaluator.precisely(
        np.array(task["point"]), task["particles"], task["most"], task["by_patch"], task["se"], generator
    )
    sizes = {"particles": found.particles, "invalid": found.invalid}
    return {"loglik": found.log_likelihood, "se": found.se, "sd": found.sd} | sizes


def iterated(project: Project, task: Task, generator: np.random.Generator) -> Record:
    """One search. If it goes on from an earlier one and ends lower, the earlier point stands."""
    space, particles, by_patch = Space(project.fitted_system), task["particles"], task["by_patch"]
    start = np.array(task["point"]) if "point" in task else space.nominal
    start = space.draws(1, generator)[0] if task.get("number", 1) > 1 else start
    tuning = Tuning(*map(np.array, task["tuning"])) if task.get("tuning") else None
    found = IteratedFilter(space, by_patch).run(
        start, tuning, particles, task["iterations"], generator, task.get("held")
    )
    points = [found.point, start] if "point" in task else [found.point]
    point, best = Evaluator(space).best_of(points, particles, by_patch, generator)
    record = {"point": point.tolist(), "loglik": best.log_likelihood, "se": best.se}
    own = {"tuning": [found.tuning.covariance.tolist(), found.tuning.initial.tolist()], "widths": found.sd.tolist()}
    return record | own | {"trace": found.trace, "particles": particles}


def as_maximum(title: str, space: Space, found: Found) -> Maximum:
    points = np.array([each["point"] for each in (found.final, *found.starts.values())])
    layout, named = space.system.named(space.coordinates.to_values(points))
    columns = {"start": [*map(int, found.starts)]}
    columns |= {key: [each.get(key, 1) for each in found.starts.values()] for key in ("rounds", "loglik", "se")}
    labels = [f"{each} (parameter)" if each in columns else each for each in layout.labels()]
    starts = pd.concat([pd.DataFrame(columns), pd.DataFrame(named[1:], columns=labels)], axis=1)
    estimates = dict(zip(layout.labels(), named[0].tolist(), strict=True))
    traces = {label: each["trace"] for label, each in found.starts.items() if "trace" in each}
    maximum = Maximum(title, found.final["loglik"], found.final["se"], estimates, starts, traces)
    maximum.problems += found.problems
    maximum.notes += _notes(space, found)
    return maximum


def _notes(space: Space, found: Found) -> list[str]:
    point, bounds, notes = np.array(found.final["point"]), space.coordinates.bounds, []
    is_far = np.where(bounds == 2, np.abs(point) > 5, (bounds == 1) & (np.abs(point - space.centre) > 9))
    if is_far.any():
        names = listed(np.array(space.system.layout.labels())[is_far].tolist(), 8)
        notes.append(f"At or near an end of the range that Priors allows: {names}. `profile` shows what the data say.")
    return notes + ["The log-likelihood is the block filter's, which is approximate."] * found.by_patch


def run_maximize(
    project: Project, options: Inference, starts: int | None, folder: Path | None, resume: bool, scheduler: str | None
) -> Maximum:
    space = search_space(project, options)
    if folder:
        Folder(folder, MAXIMIZE).check_writable(MAXIMUM_FILES)
    rounds = Rounds(project, options, folder, resume, scheduler, "start")
    maximum = as_maximum(project.title, space, search(space, options, rounds, starts))
    tell(maximum.notes, maximum.problems)
    if folder:
        record = {"title": project.title, "seed": rounds.seed, "problems": maximum.problems, "notes": maximum.notes}
        write_result(Folder(folder, MAXIMIZE), project, record, maximum_files(maximum))
    return maximum


def write_result(folder: Folder, project: Project, record: Record, files: dict[str, bytes]) -> None:
    """`maximize` and `profile` share a folder, so each says if the other's files are of another model."""
    inputs = {name: digest(raw) for name, raw in project.portable(Inference=None, Scenarios=None).items()}
    folder.write(record | {"inputs": inputs, "versions": versions()}, files)
    other = Folder(folder.path, PROFILE if folder.command == MAXIMIZE else MAXIMIZE)
    with suppress(InputError):  # there are none
        if (earlier := other.read()[0]).get("inputs") != inputs:
            logger.warning(f"{listed(earlier['files'])} in {folder.path} are of another model or other data.")
