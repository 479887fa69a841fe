"""One function for each command. One that returns False has written results that are not to be trusted."""

import json
import os
import shlex
import sys
from argparse import Namespace
from importlib import resources
from pathlib import Path
from typing import Any

from patchsim_bayes.cli.terminal import brief, first_findings, headline, short_table
from patchsim_bayes.errors import InputError, listed
from patchsim_bayes.inputs.project import STORED_CONFIG, Project, read_project
from patchsim_bayes.inputs.schema import config_schema
from patchsim_bayes.messages import logger
from patchsim_bayes.outputs.report.answers.verdict import technical_verdict
from patchsim_bayes.outputs.report.description.explanation import explain
from patchsim_bayes.outputs.storage.folder import ENSEMBLE, FORECAST, PRIOR, REPORT, SCORE, Folder, replace_file
from patchsim_bayes.outputs.tables.classic import classic_files
from patchsim_bayes.outputs.tables.csv_files import to_csv
from patchsim_bayes.outputs.tables.tidy import observation_table
from patchsim_bayes.results.trajectory import TRAJECTORY_FILE
from patchsim_bayes.simulation.runs import daily_flow
from patchsim_bayes.study import Study, load
from patchsim_bayes.workflows.fit_job import run_fit_in
from patchsim_bayes.workflows.history.settling import settle_stored_history

_JOB_FLAGS = ("resume", "scheduler", "seed")
_CONVERTED = """
# To fit this model, add priors and counts. The mean below is what the classic output file holds.
# Priors:
#   beta: LogNormal(log(0.5), 0.5)
#   k: LogNormal(2, 1)
# Observations:
#   cases: {{file: cases.csv, mean: "{mean}", likelihood: NegativeBinomial(k)}}
"""


def _project(options: Namespace) -> Project:
    return read_project(options.config, options.set)


def _picked(options: Namespace, *names: str) -> dict[str, Any]:
    """The flags that are arguments of the same names."""
    return {name: getattr(options, name) for name in names}


def _ended(table: str, problems: list[str], folder: Path, verdict: str = "") -> bool:
    print(table, flush=True)
    if problems:
        verdict = "NOT TRUSTWORTHY: see the warnings above. "
    logger.info(f"{verdict}Results are in {folder}")
    return not problems


def _write_project(folder: Path, files: dict[str, bytes]) -> None:
    """The config last. A file that holds something else is never replaced."""
    Folder(folder).check_writable()
    existing = [name for name in files if os.path.lexists(folder / name)]
    others = [name for name in existing if not (folder / name).is_file() or (folder / name).read_bytes() != files[name]]
    if others:
        raise InputError(str(folder), f"this would replace {listed(others)}.", "Choose another folder with --output.")
    for name in sorted(files, key=lambda name: name == STORED_CONFIG):
        replace_file(folder / name, files[name])


def _schema_text() -> str:
    return json.dumps(config_schema(), indent=1) + "\n"


def init(options: Namespace) -> None:
    folder = options.folder or options.output or Path()
    template = resources.files("patchsim_bayes").joinpath("templates", options.template)
    files = {file.name: file.read_bytes() for file in template.iterdir()}
    _write_project(folder, files | {"config.schema.json": _schema_text().encode()})
    logger.info(f"Wrote {listed(sorted(files))}. Next: patchsim-bayes fit {shlex.quote(str(folder / STORED_CONFIG))}")


def schema(_options: Namespace) -> None:
    sys.stdout.write(_schema_text())


def fit(options: Namespace) -> bool:
    project = _project(options)
    folder = options.output or project.output
    result = run_fit_in(folder, project, project.inference, options.seed, options.resume, options.log_likelihood)
    print(short_table(result.summary()), flush=True)
    findings = first_findings(result.findings()) if result.converged else ""
    logger.info(f"{findings}\n{technical_verdict(result.run)}\nResults, with {REPORT} to read first, are in {folder}")
    return result.converged


def prior(options: Namespace) -> None:
    from patchsim_bayes.results.prior_predictive import PLAUSIBLE, PRIOR_FILES

    project = _project(options)
    study = Study(project)
    folder = options.output or project.output / "prior"
    Folder(folder, PRIOR).check_writable(PRIOR_FILES)
    result = study.prior_predictive(draws=options.draws, seed=options.seed)
    result.save(folder)
    print(brief(result.summary()), flush=True)
    verdict = "" if result.problems else f"{PLAUSIBLE} "
    logger.info(f"{verdict}Results are in {folder}")


def simulate(options: Namespace) -> None:
    project = _project(options)
    study = Study(project)
    folder = options.output or project.output
    Folder(folder).check_writable()
    if "Scenarios" in project.config:
        logger.info("Scenarios apply to the forecasts of a fit. This is the baseline.")
    seed = project.inference.seed if options.seed is None else options.seed
    classic = _classic_files(project, seed)
    for name in classic:
        Folder(folder).check_not_ours(name)
    names = list(classic)
    if not project.classic or options.replicates > 1:
        study.simulate(replicates=options.replicates, seed=seed).save(folder)
        classic.pop(TRAJECTORY_FILE, None)  # if that is what the project calls its own file
        names = [*classic, TRAJECTORY_FILE]
    for name, raw in classic.items():
        replace_file(folder / name, raw)
    logger.info(f"Wrote {listed(folder / name for name in names)}")


def _classic_files(project: Project, seed: int | None) -> dict[str, bytes]:
    """Those that PatchSim would write, if the project is one of its."""
    if not project.classic:
        return {}
    exposures, state = daily_flow(project.model, "S", "E", project.classic.days, seed)
    return classic_files(project.classic, project.model.strata.patches, exposures, state)


def check(options: Namespace) -> None:
    project = _project(options)
    fitted = project.model
    if fitted.streams:
        try:
            fitted = project.fitted_system.model
            project.checked_system(project.inference)
            fitted = settle_stored_history(project).fitted_system.model
        except InputError as error:
            project.notices.warn(f"`fit` would refuse this config. {error}".replace("\n", " "))
    try:
        if "Sensitivity" in project.config:
            project.sensitivity(project.system)
    except InputError as error:
        project.notices.warn(f"`sensitivity` would refuse this config. {error}".replace("\n", " "))
    for warning in project.notices.warnings:
        logger.warning(warning)
    print(explain(project.system, fitted, project.title, project.notices.notes, project.notices.warnings))


def convert(options: Namespace) -> None:
    project = _project(options)
    if not project.classic:
        raise InputError(str(options.config), "this is already a YAML config.", "`convert` is for key=value configs.")
    files = project.portable()
    folder = options.output or project.output
    project.notices.announce()
    scaling = f"{project.classic.scaling:g} * flow(S, E)"
    files[STORED_CONFIG] += _CONVERTED.format(mean=scaling).encode()
    _write_project(folder, files)
    logger.info(f"Wrote {folder / STORED_CONFIG}")


def data(options: Namespace) -> None:
    project = _project(options)
    project.require_observations()
    project.notices.announce()
    sys.stdout.buffer.write(to_csv(observation_table(project.reports)))


def loglik(options: Namespace) -> None:
    value = Study(_project(options)).loglik(particles=options.particles, seed=options.seed)
    print(json.dumps({"loglik": value}))


def forecast(options: Namespace) -> bool:
    from patchsim_bayes.results.result import open_result

    result = open_result(options.result)
    folder = options.output or options.result / "forecast"
    Folder(folder, FORECAST).check_writable(["forecast.csv"])
    predicted = result.predict(**_picked(options, "horizon", "scenarios", "thresholds", "paths", "seed"))
    if options.tasks:
        predicted.hub(options.tasks)
        logger.info(f"The hub file is valid under {options.tasks}.")
    predicted.save(folder)
    return _ended(headline(predicted), predicted.problems, folder)


def backtest(options: Namespace) -> bool:
    from patchsim_bayes.results.backtest import status_counts

    project = _project(options)
    folder = options.output or project.output / "backtest"
    result = Study(project).backtest(folder, **_picked(options, "origins", *_JOB_FLAGS))
    if result.scores:
        print(brief(result.scores.summary()), flush=True)
    logger.info(f"Origins: {status_counts(result)}. Results are in {folder}")
    return not result.problems


def compare(options: Namespace) -> bool:
    from patchsim_bayes.workflows.evaluation import comparison

    table = comparison.compare(options.results)
    sys.stdout.buffer.write(to_csv(table.reset_index()))
    return bool(table["trustworthy"].all())


def sbc(options: Namespace) -> bool:
    from patchsim_bayes.results.sbc import outcome, verdict

    project = _project(options)
    study = Study(project)
    folder = options.output or project.output / "sbc"
    source = load(options.simulate_with) if options.simulate_with else None
    result = study.sbc(folder, simulate_with=source, **_picked(options, "replicates", *_JOB_FLAGS))
    print(brief(result.summary().sort_values("p_value")), flush=True)
    conclusion = f"{verdict(result)}: see the warnings above." if result.problems else outcome(result)
    logger.info(f"{conclusion} Results are in {folder}")
    return not result.problems


def maximize(options: Namespace) -> bool:
    from patchsim_bayes.results.maximum import estimates_of, height_of

    project = _project(options)
    folder = options.output or project.output / "maximize"
    result = Study(project).maximize(folder, **_picked(options, "starts", *_JOB_FLAGS))
    return _ended(brief(estimates_of(result)), result.problems, folder, f"The best starts agree: {height_of(result)}. ")


def profile(options: Namespace) -> bool:
    project = _project(options)
    folder = options.output or project.output / "maximize"
    result = Study(project).profile(options.names, folder, **_picked(options, "starts", *_JOB_FLAGS))
    return _ended(brief(result.intervals), result.problems, folder)


def sensitivity(options: Namespace) -> bool:
    outputs = {}
    for argument in options.outputs or ():
        name, is_named, expression = argument.partition("=")
        outputs[name] = expression if is_named else name
    if options.config.is_dir():
        from patchsim_bayes.results.result import open_result

        for flag, value in _picked(options, "set", "samples", "resume", "scheduler").items():
            if value:
                cause = "this has no meaning for a fit, whose draws are used as they are."
                raise InputError(f"--{flag}", cause, "Remove it.")
        folder = options.output or options.config / "sensitivity"
        result = open_result(options.config).sensitivity(folder, outputs=outputs)
    else:
        project = _project(options)
        folder = options.output or project.output / "sensitivity"
        result = Study(project).sensitivity(folder, outputs=outputs, **_picked(options, "samples", *_JOB_FLAGS))
    table = result.indices[["output", "parameter", "first", "total"]].dropna(axis=1, how="all").round(3)
    return _ended(brief(table), result.problems, folder)


def score(options: Namespace) -> None:
    from patchsim_bayes.workflows.evaluation import scoring

    Folder(options.output, SCORE).check_writable(["scores.csv"])
    given = _picked(options, "baseline", "target", "horizons", "exclude", "scale")
    scores = scoring.score(options.forecasts, options.truth, **given)
    scores.save(options.output)
    print(brief(scores.summary()), flush=True)
    logger.info(f"Results are in {options.output}")


def ensemble(options: Namespace) -> bool:
    from patchsim_bayes.workflows.ensembles import assembly

    Folder(options.output, ENSEMBLE).check_writable(["weights.csv"])
    given = _picked(options, "method", "weights", "truth", "scale", "target", "exclude", "lead", "model")
    result = assembly.ensemble(_members(options.members), **given)
    result.save(options.output)
    table = result.scores.summary() if result.scores else result.weights
    return _ended(brief(table), result.problems, options.output)


def _members(arguments: list[str]) -> dict[str, list[Path]]:
    """Each is PATH or NAME=PATH, and those of one name are one member."""
    members: dict[str, list[Path]] = {}
    for argument in arguments:
        name, _, path = argument.partition("=")
        if Path(argument).exists():  # with an = in its own name, perhaps
            name = path = argument
        members.setdefault(name, []).append(Path(path or argument))
    return members
