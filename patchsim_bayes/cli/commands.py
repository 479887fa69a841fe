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
from patchsim_bayes.inference.checkpoint import keeping
from patchsim_bayes.inputs.project import STORED_CONFIG, Project, read_project
from patchsim_bayes.inputs.schema import config_schema
from patchsim_bayes.limits import check_memory
from patchsim_bayes.messages import logger
from patchsim_bayes.outputs.report.answers.verdict import technical_verdict
from patchsim_bayes.outputs.report.description.explanation import explain
from patchsim_bayes.outputs.storage.checkpoints import checkpoints_for
from patchsim_bayes.outputs.storage.folder import (
    ENSEMBLE,
    FORECAST,
    PRIOR,
    REPORT,
    SCORE,
    Folder,
    file_names,
    replace_file,
)
from patchsim_bayes.outputs.tables.classic import classic_files
from patchsim_bayes.outputs.tables.csv_files import to_csv
from patchsim_bayes.outputs.tables.tidy import observation_table
from patchsim_bayes.simulation.runs import daily_flow
from patchsim_bayes.study import Study, load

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


def _with_stored_history(project: Project) -> Project:
    if not project.history:
        return project
    from patchsim_bayes.workflows.history import with_stored_history

    return with_stored_history(project)


def _write_project(folder: Path, files: dict[str, bytes]) -> None:
    """The config last. A file that holds something else is never replaced."""
    Folder(folder).check_writable()
    existing = [name for name in files if os.path.lexists(folder / name)]
    if others := [e for e in existing if not (folder / e).is_file() or (folder / e).read_bytes() != files[e]]:
        raise InputError(str(folder), f"this would replace {listed(others)}.", "Choose another folder with --output.")
    for name in sorted(files, key=lambda name: name == STORED_CONFIG):
        replace_file(folder / name, files[name])


def _schema_text() -> str:
    return json.dumps(config_schema(), indent=1) + "\n"


def init(options: Namespace) -> None:
    folder = options.folder or options.output or Path()
    template = resources.files("patchsim_bayes").joinpath("templates", options.template)
    files = {each.name: each.read_bytes() for each in template.iterdir()}
    _write_project(folder, files | {"config.schema.json": _schema_text().encode()})
    logger.info(f"Wrote {listed(sorted(files))}. Next: patchsim-bayes fit {shlex.quote(str(folder / STORED_CONFIG))}")


def schema(_options: Namespace) -> None:
    sys.stdout.write(_schema_text())


def fit(options: Namespace) -> bool:
    project = _with_stored_history(_project(options))
    study, folder, inputs = Study(project), options.output or project.output, project.stored(project.inference)
    Folder(folder).check_writable(file_names(inputs))
    if options.log_likelihood:
        rows = sum(len(each.values) for each in project.model.streams)
        check_memory(project.inference.chains * project.inference.kept_draws * rows, "the pointwise log-likelihood")
    checkpoints = checkpoints_for(folder, inputs, options.seed, project.inference.seed, options.resume)
    try:
        with keeping(checkpoints):
            result = study.fit(seed=checkpoints.seed)
    except InputError:
        checkpoints.discard()
        raise
    result.save(folder, log_likelihood=options.log_likelihood)
    checkpoints.clear()
    if (folder / FORECAST / Folder(folder, FORECAST).record).is_file():
        logger.warning(f"{folder / FORECAST} is from an earlier fit. Run `forecast` again to renew it.")
    print(short_table(result.summary()), flush=True)
    findings = first_findings(result.findings()) if result.converged else ""
    logger.info(f"{findings}\n{technical_verdict(result.run)}\nResults, with {REPORT} to read first, are in {folder}")
    return result.converged


def prior(options: Namespace) -> None:
    from patchsim_bayes.results.prior_predictive import PLAUSIBLE, PRIOR_FILES

    project = _project(options)
    study, folder = Study(project), options.output or project.output / "prior"
    Folder(folder, PRIOR).check_writable(PRIOR_FILES)
    found = study.prior_predictive(draws=options.draws, seed=options.seed)
    found.save(folder)
    print(brief(found.summary()), flush=True)
    logger.info(("" if found.warnings else f"{PLAUSIBLE} ") + f"Results are in {folder}")


def simulate(options: Namespace) -> None:
    project = _project(options)
    study, folder = Study(project), options.output or project.output
    Folder(folder).check_writable()
    if "Scenarios" in project.config:
        logger.info("Scenarios apply to the forecasts of a fit. This is the baseline.")
    seed = project.inference.seed if options.seed is None else options.seed
    files: dict[str, bytes] = {}
    if project.classic:
        exposures, state = daily_flow(project.model, "S", "E", project.classic.days, seed)
        files |= classic_files(project.classic, project.model.strata.patches, exposures, state)
    if not project.classic or options.replicates > 1:
        files["trajectory.csv"] = to_csv(study.simulate(replicates=options.replicates, seed=seed).to_frame())
    for name in files:
        Folder(folder).check_not_ours(name)
    if "trajectory.csv" in files:
        _check_is_a_trajectory(folder / "trajectory.csv")
    for name, raw in files.items():
        replace_file(folder / name, raw)
    logger.info(f"Wrote {listed(folder / name for name in files)}")


def _check_is_a_trajectory(path: Path) -> None:
    """It has no record to say that we wrote it, so it is known by its header."""
    header = b"replicate,time,"
    if path.is_file():
        with path.open("rb") as file:
            if file.read(len(header)) != header:
                raise InputError(str(path), "`simulate` did not write this.", "Move it, or choose another --output.")


def check(options: Namespace) -> None:
    project = _project(options)
    fitted = project.model
    if fitted.streams:
        try:
            fitted = project.fitted_system.model
            project.checked_system(project.inference)
            fitted = _with_stored_history(project).fitted_system.model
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
    files, folder = project.portable(), options.output or project.output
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
    print(json.dumps({"loglik": Study(_project(options)).loglik(particles=options.particles, seed=options.seed)}))


def forecast(options: Namespace) -> bool:
    from patchsim_bayes.results.result import open_result

    result, folder = open_result(options.result), options.output or options.result / "forecast"
    Folder(folder, FORECAST).check_writable(["forecast.csv"])
    given = {key: getattr(options, key) for key in ("scenarios", "thresholds", "paths", "seed")}
    projection = result.project(options.horizon, **given)
    if options.tasks:
        projection.hub(options.tasks)
        logger.info(f"The hub file is valid under {options.tasks}.")
    projection.save(folder)
    return _ended(headline(projection), projection.problems, folder)


def backtest(options: Namespace) -> bool:
    project = _project(options)
    folder = options.output or project.output / "backtest"
    found = Study(project).backtest(folder, origins=options.origins, scheduler=options.scheduler, seed=options.seed)
    if found.scores:
        print(brief(found.scores.summary()), flush=True)
    counts = found.origins["status"].value_counts()
    logger.info(f"Origins: {listed(f'{count} {status}' for status, count in counts.items())}. Results are in {folder}")
    return set(counts.index) == {"ok"}


def compare(options: Namespace) -> bool:
    from patchsim_bayes.workflows.evaluation import comparison

    table = comparison.compare(options.results)
    sys.stdout.buffer.write(to_csv(table.reset_index()))
    return bool(table["trustworthy"].all())


def sbc(options: Namespace) -> bool:
    from patchsim_bayes.results.calibration import outcome, verdict

    project = _project(options)
    study, folder = Study(project), options.output or project.output / "sbc"
    given = {key: getattr(options, key) for key in ("replicates", "scheduler", "seed")}
    found = study.sbc(folder, simulate_with=options.simulate_with and load(options.simulate_with), **given)
    print(brief(found.summary().sort_values("p_value")), flush=True)
    conclusion = f"{verdict(found)}: see the warnings above." if found.problems else outcome(found)
    logger.info(f"{conclusion} Results are in {folder}")
    return not found.problems


def _spread(options: Namespace) -> dict[str, Any]:
    return {key: getattr(options, key) for key in ("resume", "scheduler", "seed")}


def _ended(table: str, problems: list[str], folder: Path, verdict: str = "") -> bool:
    print(table, flush=True)
    logger.info(f"{'NOT TRUSTWORTHY: see the warnings above. ' if problems else verdict}Results are in {folder}")
    return not problems


def maximize(options: Namespace) -> bool:
    from patchsim_bayes.results.maximum import estimates_of, height_of

    project = _project(options)
    folder = options.output or project.output / "maximize"
    found = Study(project).maximize(folder, starts=options.starts, **_spread(options))
    return _ended(brief(estimates_of(found)), found.problems, folder, f"The best starts agree: {height_of(found)}. ")


def profile(options: Namespace) -> bool:
    project = _project(options)
    folder = options.output or project.output / "maximize"
    found = Study(project).profile(options.names, folder, starts=options.starts, **_spread(options))
    return _ended(brief(found.intervals), found.problems, folder)


def sensitivity(options: Namespace) -> bool:
    outputs = {}
    for each in options.outputs or ():
        text, is_named, expression = each.partition("=")
        outputs[text] = expression if is_named else text
    if options.config.is_dir():
        from patchsim_bayes.results.result import open_result

        flags = {"set": options.set or None, "samples": options.samples, **_spread(options)}
        for flag in (key for key, value in flags.items() if key != "seed" and value):
            raise InputError(
                f"--{flag}", "this has no meaning for a fit, whose draws are used as they are.", "Remove it."
            )
        folder = options.output or options.config / "sensitivity"
        found = open_result(options.config).sensitivity(folder, outputs=outputs)
    else:
        project = _project(options)
        folder = options.output or project.output / "sensitivity"
        found = Study(project).sensitivity(folder, outputs=outputs, samples=options.samples, **_spread(options))
    table = found.indices[["output", "parameter", "first", "total"]].dropna(axis=1, how="all").round(3)
    return _ended(brief(table), found.problems, folder)


def score(options: Namespace) -> None:
    from patchsim_bayes.workflows.evaluation import scoring

    Folder(options.output, SCORE).check_writable(["scores.csv"])
    given = {key: getattr(options, key) for key in ("baseline", "target", "horizons", "exclude", "scale")}
    scores = scoring.score(options.forecasts, options.truth, **given)
    scores.save(options.output)
    print(brief(scores.summary()), flush=True)
    logger.info(f"Results are in {options.output}")


def ensemble(options: Namespace) -> bool:
    from patchsim_bayes.workflows.ensembles import assembly as ensembles

    Folder(options.output, ENSEMBLE).check_writable(["weights.csv"])
    members: dict[str, list[Path]] = {}
    for each in options.members:
        name, _, path = (each, "", each) if Path(each).exists() else each.partition("=")
        members.setdefault(name, []).append(Path(path or each))
    keys = ("method", "weights", "truth", "scale", "target", "exclude", "lead", "model")
    found = ensembles.ensemble(members, **{key: getattr(options, key) for key in keys})
    found.save(options.output)
    return _ended(brief(found.scores.summary() if found.scores else found.weights), found.problems, options.output)
