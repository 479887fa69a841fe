"""Profile likelihoods, and the confidence intervals that they give."""

from pathlib import Path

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
from patchsim_bayes.results.maximum import PROFILE_FILES, Profile, profile_files
from patchsim_bayes.workflows.jobs.records import Record
from patchsim_bayes.workflows.jobs.rounds import Rounds, Task, finished
from patchsim_bayes.workflows.likelihood.maximization import (
    QUICK_WORK,
    Found,
    is_small,
    iterated,
    search,
    search_space,
    work_of,
    write_result,
)

_WAVES, _ITERATIONS = 8, 60
_NOISY = 2.0  # times the usual cutoff, from which an interval says more about the filter than about the data
_MOST_SCATTER = 1.5  # of the points about the curve, likewise


def run_profile(
    project: Project,
    options: Inference,
    names: list[str],
    starts: int | None,
    folder: Path | None,
    resume: bool,
    scheduler: str | None,
) -> Profile:
    space = search_space(project, options)
    if not names:
        raise InputError("profile", "no parameter is named.", f"Name one or more of {listed(space.system.layout.per)}.")
    places = list(dict.fromkeys(place for each in names for place in space.places_of(each)))
    if folder:
        Folder(folder, PROFILE).check_writable(PROFILE_FILES)
    rounds = Rounds(project, options, folder, resume, scheduler, "start")
    found = search(space, options, rounds, starts)
    problems = list(found.problems)
    curves = (_by_filtering if space.system.random else _by_gradient)(space, found, places, rounds, problems)
    profile = Profile(project.title, curves, problems)
    tell(profile.notes, profile.problems)
    if folder:
        record = {"title": project.title, "seed": rounds.seed, "problems": problems, "notes": profile.notes}
        write_result(Folder(folder, PROFILE), project, record, profile_files(profile))
    return profile


def _curve(space: Space, place: int, points: np.ndarray, line: np.ndarray, marks: list, floor: float) -> Curve:
    """From coordinates to values. `marks` are the estimate and the ends, and the rows of `points` are x, y and se."""
    points = points[:, np.argsort(points[0])]
    estimate, *ends = space.value_at(place, np.array(marks, dtype=float))
    x, along = space.value_at(place, points[0]), space.value_at(place, line[0])
    lower, upper = ends if x[0] <= x[-1] else ends[::-1]  # below an upper bound alone, the coordinate runs backwards
    label = space.system.layout.labels()[place]
    return Curve(label, x, points[1], points[2], np.array([along, line[1]]), estimate, lower, upper, floor)


def _by_gradient(space: Space, found: Found, places: list[int], rounds: Rounds, problems: list[str]) -> list[Curve]:
    top, sides = {key: found.final[key] for key in ("point", "loglik")}, {"below": -1, "above": 1}
    tasks = {f"{e + 1}-{word}": top | {"held": e, "direction": way} for e in places for word, way in sides.items()}
    records, curves = rounds.run("profile", _side, tasks, is_small(space.system)), []
    for place in places:
        both, label = [records[f"{place + 1}-{word}"] for word in sides], space.system.layout.labels()[place]
        rows = [[top["point"][place], top["loglik"]], *(row for each in both for row in each.get("points", ()))]
        points = np.array([[*row, 0] for row in sorted(rows)]).T
        marks = [top["point"][place], *(each.get("end") for each in both)]
        curves.append(_curve(space, place, points, points[:2], marks, top["loglik"] - CUTOFF))
        if any(each.get("unsolved", True) for each in both):
            problems.append(f"The profile of {label} stops where the model cannot be solved, so an end is unknown.")
        problems += _missed(label, points[1].max() - top["loglik"], 0.05)
    return curves


def _missed(label: str, gain: float, noise: float) -> list[str]:
    cause = f"The profile of {label} rises {gain:.2f} above the maximum that was found"
    return [f"{cause}, so the search missed a better one. Raise --starts."] if gain > noise else []


def _side(project: Project, task: Task, _generator: np.random.Generator) -> Record:
    top, place = Optimum(np.array(task["point"]), task["loglik"]), task["held"]
    side = GradientSearch(Space(project.fitted_system)).side(top, place, task["direction"])
    points = [[float(each.point[place]), each.log_density] for each in side.points]
    return {"points": points, "end": side.end, "unsolved": side.unsolved}


def _by_filtering(space: Space, found: Found, places: list[int], rounds: Rounds, problems: list[str]) -> list[Curve]:
    """Each wave of points starts from the nearest that are done, and goes where the profile is least known."""
    top, labels = found.final, space.system.layout.labels()
    sizes = {"particles": 2 * found.particles, "iterations": _ITERATIONS, "by_patch": found.by_patch}
    done: dict[int, list[Record]] = {place: [] for place in places}

    def points_of(place: int) -> np.ndarray:
        return np.array([[each["point"][place], each["loglik"], each["se"]] for each in done[place]]).reshape(-1, 3).T

    for wave in range(1, _WAVES + 1):
        tasks: dict[str, Task] = {}
        for place in places:
            centre, known = top["point"][place], [top, *(each for each in done[place] if each["loglik"] > -np.inf)]
            (x, y, _), limits = points_of(place), space.profile_range(place, centre)
            for index, position in enumerate(next_positions(x, y, centre, top["widths"][place], limits)):
                near = known[int(np.argmin([abs(each["point"][place] - position) for each in known]))]
                point = [*near["point"][:place], position, *near["point"][place + 1 :]]
                tasks[f"{place + 1}-{wave}.{index + 1}"] = sizes | {
                    "point": point,
                    "tuning": top["tuning"],
                    "held": place,
                }
        if not tasks:
            break
        logger.info(f"Searching at {len(tasks)} points of the profile.")
        cost = len(tasks) * sizes["particles"] * _ITERATIONS * work_of(space.system)
        for label, record in finished(rounds.run("point", iterated, tasks, cost < QUICK_WORK)).items():
            done[tasks[label]["held"]].append(record)
    curves = []
    for place in places:
        points, label = points_of(place), labels[place]
        if np.isfinite(points[1]).sum() < 5:
            raise InputError("profile", f"the filter failed at nearly every value of {label}.", "Use more particles.")
        line = smoothed(*points[:2])
        marks, height = [line.estimate, *line.ends()], line.heights.max()
        curves.append(
            _curve(space, place, points, np.array([line.positions, line.heights]), marks, height - line.cutoff)
        )
        problems += _missed(label, height - top["loglik"], line.cutoff + 2 * top["se"] + 0.3 * np.sqrt(space.size))
        if line.cutoff > _NOISY * CUTOFF or line.scatter > _MOST_SCATTER:
            problems.append(f"Monte Carlo error sets most of the interval of {label}. Raise Inference.particles.")
    return curves
