"""One function for each command. One that returns False has written results that are not to be trusted."""

import json
import sys
from argparse import Namespace

from patchsim_bayes.cli.terminal import brief, headline, short_table, verdict
from patchsim_bayes.errors import InputError, listed
from patchsim_bayes.forecasting.simulation import daily_flow
from patchsim_bayes.inputs.project import STORED_CONFIG, read_project
from patchsim_bayes.messages import logger
from patchsim_bayes.outputs.classic import classic_files
from patchsim_bayes.outputs.explanation import explain
from patchsim_bayes.outputs.folder import FORECAST, SCORE, Folder, file_names, replace_file
from patchsim_bayes.outputs.tables import observation_table, to_csv
from patchsim_bayes.study import Study, load

_CONVERTED = """
# To fit this model, add priors and counts. The mean below is what the classic output file holds.
# Priors:
#   beta: LogNormal(log(0.5), 0.5)
#   k: LogNormal(2, 1)
# Observations:
#   cases: {{file: cases.csv, mean: "{mean}", likelihood: NegativeBinomial(k)}}
"""


def fit(options: Namespace) -> bool:
    project = read_project(options.config)
    study, folder = Study(project), options.output or project.output
    Folder(folder).check_writable(file_names(project.stored(project.inference)))
    result = study.fit(seed=options.seed)
    result.save(folder)
    print(short_table(result.summary()), flush=True)
    logger.info(f"\n{verdict(result.run)}\nResults are in {folder}")
    return result.converged


def simulate(options: Namespace) -> None:
    project = read_project(options.config)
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
    for name, raw in files.items():
        replace_file(folder / name, raw)
    logger.info(f"Wrote {listed(folder / name for name in files)}")


def check(options: Namespace) -> None:
    project = read_project(options.config)
    model = fitted = project.model
    if model.streams:
        try:
            fitted = project.fitted_model
            project.checked_system(project.inference)
        except InputError as error:
            project.notices.warn(f"`fit` would refuse this config. {error}".replace("\n", " "))
    for warning in project.notices.warnings:
        logger.warning(warning)
    print(explain(model, fitted, project.title, project.notices.notes, project.notices.warnings))


def convert(options: Namespace) -> None:
    project = read_project(options.config)
    if not project.classic:
        raise InputError(str(options.config), "this is already a YAML config.", "`convert` is for key=value configs.")
    files, folder = project.portable(), options.output or project.output
    project.notices.announce()
    scaling = f"{project.classic.scaling:g} * flow(S, E)"
    files[STORED_CONFIG] += _CONVERTED.format(mean=scaling).encode()
    Folder(folder).check_writable()
    if existing := [name for name in files if (folder / name).exists() and (folder / name).read_bytes() != files[name]]:
        raise InputError(str(folder), f"converting would replace {listed(existing)}.", "Choose another --output.")
    for name, raw in reversed(files.items()):
        replace_file(folder / name, raw)
    logger.info(f"Wrote {folder / STORED_CONFIG}")


def data(options: Namespace) -> None:
    project = read_project(options.config)
    project.require_observations()
    project.notices.announce()
    sys.stdout.buffer.write(to_csv(observation_table(project.reports)))


def loglik(options: Namespace) -> None:
    print(json.dumps({"loglik": load(options.config).loglik(particles=options.particles, seed=options.seed)}))


def forecast(options: Namespace) -> bool:
    from patchsim_bayes.result import open_result

    result, folder = open_result(options.result), options.output or options.result / "forecast"
    Folder(folder, FORECAST).check_writable(["forecast.csv"])
    given = {key: getattr(options, key) for key in ("scenarios", "thresholds", "paths", "seed")}
    projection = result.project(options.horizon, **given)
    if options.tasks:
        projection.hub(options.tasks)
        logger.info(f"The hub file is valid under {options.tasks}.")
    projection.save(folder)
    print(headline(projection), flush=True)
    logger.info("NOT TRUSTWORTHY: see the warnings above. " * bool(projection.problems) + f"Results are in {folder}")
    return not projection.problems


def backtest(options: Namespace) -> bool:
    project = read_project(options.config)
    folder = options.output or project.output / "backtest"
    found = Study(project).backtest(folder, origins=options.origins, scheduler=options.scheduler, seed=options.seed)
    if found.scores:
        print(brief(found.scores.summary()), flush=True)
    counts = found.origins["status"].value_counts()
    logger.info(f"Origins: {listed(f'{count} {status}' for status, count in counts.items())}. Results are in {folder}")
    return set(counts.index) == {"ok"}


def score(options: Namespace) -> None:
    from patchsim_bayes.workflows import scoring

    Folder(options.output, SCORE).check_writable(["scores.csv"])
    given = {key: getattr(options, key) for key in ("baseline", "target", "horizons", "exclude")}
    scores = scoring.score(options.forecasts, options.truth, **given)
    scores.save(options.output)
    print(brief(scores.summary()), flush=True)
    logger.info(f"Results are in {options.output}")
