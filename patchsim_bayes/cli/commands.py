"""One function for each command. One that returns False has written results that are not to be trusted."""

import json
import sys
from argparse import Namespace
from dataclasses import replace

import numpy as np

from patchsim_bayes.cli.terminal import short_table, verdict
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.messages import logger
from patchsim_bayes.model.limits import check_memory
from patchsim_bayes.outputs.folder import check_writable, file_names, replace_file
from patchsim_bayes.outputs.tables import observation_table, to_csv
from patchsim_bayes.study import Study, load


def fit(options: Namespace) -> bool:
    project = read_project(options.config)
    study, folder = Study(project), options.output or project.output
    check_writable(folder, file_names(project.stored(project.inference)))
    result = study.fit(seed=options.seed)
    result.save(folder)
    print(short_table(result.summary()), flush=True)
    logger.info(f"\n{verdict(result.run)}\nResults are in {folder}")
    return result.converged


def simulate(options: Namespace) -> None:
    project = read_project(options.config)
    study, folder = Study(project), options.output or project.output
    check_writable(folder)
    run = study.simulate()
    check_memory(10 * options.replicates * run.values.size, "the table")
    runs = replace(run, values=np.broadcast_to(run.values, (options.replicates, *run.values.shape)))
    replace_file(folder / "trajectory.csv", to_csv(runs.to_frame()))
    logger.info(f"The trajectory is in {folder / 'trajectory.csv'}")


def data(options: Namespace) -> None:
    project = read_project(options.config)
    project.require_observations()
    project.notices.announce()
    sys.stdout.buffer.write(to_csv(observation_table(project.patches.strata, project.reports)))


def loglik(options: Namespace) -> None:
    print(json.dumps({"loglik": load(options.config).loglik()}))
