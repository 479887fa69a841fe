"""Profile likelihoods, and the confidence intervals that they give."""

from collections.abc import Iterator

import numpy as np

from patchsim_bayes.errors import InputError, listed
from patchsim_bayes.inference.maximum_likelihood.gradient import GradientSearch
from patchsim_bayes.inference.maximum_likelihood.intervals import CUTOFF, next_positions, smoothed
from patchsim_bayes.inference.maximum_likelihood.space import Space
from patchsim_bayes.inference.preconditioning.optimise import Optimum
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.inputs.project import Project
from patchsim_bayes.messages import logger, tell
from patchsim_bayes.outputs.plots.likelihood import Curve
from patchsim_bayes.outputs.storage.folder import PROFILE, Folder
from patchsim_bayes.results.maximum import PROFILE_FILES, Profile
from patchsim_bayes.workflows.jobs.records import JobOptions, Record, finished
from patchsim_bayes.workflows.jobs.rounds import Rounds, Task
from patchsim_bayes.workflows.likelihood.by_filtering import QUICK_WORK, iterated
from patchsim_bayes.workflows.likelihood.by_gradient import is_small
from patchsim_bayes.workflows.likelihood.maximization import provenance_of, search_for_maximum, search_space
from patchsim_bayes.workflows.likelihood.starts import Search, work_of

_WAVES = 8
_ITERATIONS = 60
_NOISY = 2.0  # times the usual cutoff, from which an interval says more about the filter than about the data
_MOST_SCATTER = 1.5  # of the points about the curve, likewise
_SIDES = {"below": -1, "above": 1}


def run_profile(
    project: Project, options: Inference, names: list[str], starts: int | None, job_options: JobOptions
) -> Profile:
    space = search_space(project, options)
    if not names:
        raise InputError("profile", "no parameter is named.", f"Name one or more of {listed(space.system.layout.per)}.")
    places = list(dict.fromkeys(place for name in names for place in space.places_of(name)))
    if job_options.folder:
        Folder(job_options.folder, PROFILE).check_writable(PROFILE_FILES)
    rounds = Rounds(project, options, job_options, "start")
    search = search_for_maximum(space, options, rounds, starts)
    trace = _by_filtering if space.system.random else _by_gradient
    curves = []
    problems = list(search.problems)
    for curve, curve_problems in trace(space, search, places, rounds):
        curves.append(curve)
        problems += curve_problems
    profile = Profile(provenance_of(project, rounds), curves, problems)
    tell(profile.notes, profile.problems)
    if job_options.folder:
        profile.save(job_options.folder)
    return profile


def _curve(space: Space, place: int, points: np.ndarray, line: np.ndarray, marks: list, floor: float) -> Curve:
    """From coordinates to values. `marks` are the estimate and the ends, and the rows of `points` are x, y and se."""
    positions, logliks, errors = points[:, np.argsort(points[0])]
    values = space.value_at(place, positions)
    estimate, lower, upper = space.value_at(place, np.array(marks, dtype=float))
    if not values[0] <= values[-1]:  # below an upper bound alone, the coordinate runs backwards
        lower, upper = upper, lower
    line = np.array([space.value_at(place, line[0]), line[1]])
    return Curve(space.system.layout.labels()[place], values, logliks, errors, line, estimate, lower, upper, floor)


def _missed(label: str, gain: float, noise: float) -> list[str]:
    cause = f"The profile of {label} rises {gain:.2f} above the maximum that was found"
    return [f"{cause}, so the search missed a better one. Raise --starts."] if gain > noise else []


def _by_gradient(space: Space, search: Search, places: list[int], rounds: Rounds) -> Iterator[tuple[Curve, list[str]]]:
    """Each curve with its problems."""
    top = {"point": search.final["point"], "loglik": search.final["loglik"]}
    tasks = {
        f"{place + 1}-{side}": top | {"held": place, "direction": direction}
        for place in places
        for side, direction in _SIDES.items()
    }
    records = rounds.run("profile", _side, tasks, is_small(space.system))
    for place in places:
        sides = [records[f"{place + 1}-{side}"] for side in _SIDES]
        rows = [[top["point"][place], top["loglik"]], *(row for side in sides for row in side.get("points", ()))]
        points = np.array([[*row, 0] for row in sorted(rows)]).T
        marks = [top["point"][place], *(side.get("end") for side in sides)]
        curve = _curve(space, place, points, points[:2], marks, top["loglik"] - CUTOFF)
        problems = []
        if any(side.get("unsolved", True) for side in sides):
            problems.append(
                f"The profile of {curve.label} stops where the model cannot be solved, so an end is unknown."
            )
        yield curve, problems + _missed(curve.label, points[1].max() - top["loglik"], 0.05)


def _side(project: Project, task: Task, _generator: np.random.Generator) -> Record:
    place = task["held"]
    top = Optimum(np.array(task["point"]), task["loglik"])
    side = GradientSearch(Space(project.fitted_system)).side(top, place, task["direction"])
    points = [[float(optimum.point[place]), optimum.log_density] for optimum in side.points]
    return {"points": points, "end": side.end, "unsolved": side.unsolved}


def _by_filtering(space: Space, search: Search, places: list[int], rounds: Rounds) -> Iterator[tuple[Curve, list[str]]]:
    """Each curve with its problems. The points come in waves, which go where the profile is least known."""
    top = search.final
    shared = {"particles": 2 * search.particles, "iterations": _ITERATIONS, "by_patch": search.by_patch}
    done: dict[int, list[Record]] = {place: [] for place in places}
    for wave in range(1, _WAVES + 1):
        tasks: dict[str, Task] = {
            f"{place + 1}-{wave}.{number}": shared | {"point": point, "tuning": top["tuning"], "held": place}
            for place in places
            for number, point in enumerate(_next_starts(space, top, place, done[place]), 1)
        }
        if not tasks:
            break
        logger.info(f"Searching at {len(tasks)} points of the profile.")
        cost = len(tasks) * shared["particles"] * _ITERATIONS * work_of(space.system)
        for label, record in finished(rounds.run("point", iterated, tasks, cost < QUICK_WORK)).items():
            done[tasks[label]["held"]].append(record)
    for place in places:
        yield _smoothed_curve(space, top, place, _points_of(done[place], place))


def _points_of(records: list[Record], place: int) -> np.ndarray:
    """Its rows are the positions, their log-likelihoods and the standard errors of those."""
    return np.array([[record["point"][place], record["loglik"], record["se"]] for record in records]).reshape(-1, 3).T


def _next_starts(space: Space, top: Record, place: int, done: list[Record]) -> Iterator[list[float]]:
    """For each new position, the nearest point that is done, moved to it."""
    centre = top["point"][place]
    known = [top["point"], *(record["point"] for record in done if record["loglik"] > -np.inf)]
    positions, logliks, _ = _points_of(done, place)
    limits = space.profile_range(place, centre)
    for position in next_positions(positions, logliks, centre, top["widths"][place], limits):
        nearest = known[int(np.argmin([abs(point[place] - position) for point in known]))]
        yield [*nearest[:place], position, *nearest[place + 1 :]]


def _smoothed_curve(space: Space, top: Record, place: int, points: np.ndarray) -> tuple[Curve, list[str]]:
    label = space.system.layout.labels()[place]
    if np.isfinite(points[1]).sum() < 5:
        raise InputError("profile", f"the filter failed at nearly every value of {label}.", "Use more particles.")
    line = smoothed(*points[:2])
    height = line.heights.max()
    marks = [line.estimate, *line.ends()]
    curve = _curve(space, place, points, np.array([line.positions, line.heights]), marks, height - line.cutoff)
    noise = line.cutoff + 2 * top["se"] + 0.3 * np.sqrt(space.size)
    problems = _missed(label, height - top["loglik"], noise)
    if line.cutoff > _NOISY * CUTOFF or line.scatter > _MOST_SCATTER:
        problems.append(f"Monte Carlo error sets most of the interval of {label}. Raise Inference.particles.")
    return curve, problems
