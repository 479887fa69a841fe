"""A whole fit, from its checks to its files. In a folder it keeps checkpoints, so that it can go on after a stop."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from patchsim_bayes.errors import InputError
from patchsim_bayes.inference.checkpoint import keeping
from patchsim_bayes.inputs.config.setting import arguments
from patchsim_bayes.inputs.options.inference import Inference, seed_or_random
from patchsim_bayes.inputs.project import Project
from patchsim_bayes.limits import check_memory
from patchsim_bayes.messages import Stopwatch, logger
from patchsim_bayes.outputs.storage.checkpoints import checkpoints_for
from patchsim_bayes.outputs.storage.folder import FORECAST, Folder, file_names
from patchsim_bayes.workflows.history.settling import settle_stored_history
from patchsim_bayes.workflows.preparation import prepare_to_fit

if TYPE_CHECKING:
    from patchsim_bayes.results.result import Result


def run_fit(project: Project, options: Inference, seed: int | None) -> Result:
    """`seed` is the caller's, which comes before that of the options."""
    options = options.changed_by(arguments(seed=seed))
    options = replace(options, seed=seed_or_random(options.seed))
    project.require_observations()
    prepare_to_fit(project, options)
    watch = Stopwatch()
    with watch.timing("imports"):  # which bad input is not kept waiting for
        from patchsim_bayes.workflows.fitting import fit_result
    return fit_result(project, options, watch)


def run_fit_in(
    folder: Path, project: Project, options: Inference, seed: int | None, resume: bool, log_likelihood: bool = False
) -> Result:
    """Without a `seed`, a fit that resumes has that of its checkpoint."""
    seed = Inference().changed_by(arguments(seed=seed)).seed
    project = settle_stored_history(project)
    rows = sum(len(stream.values) for stream in project.model.streams)
    project.notices.announce()
    inputs = project.stored(options)
    Folder(folder).check_writable(file_names(inputs))
    if log_likelihood:
        check_memory(options.chains * options.kept_draws * rows, "the pointwise log-likelihood")
    checkpoints = checkpoints_for(folder, inputs, seed, options.seed, resume)
    try:
        with keeping(checkpoints):
            result = run_fit(project, options, checkpoints.seed)
    except InputError:
        checkpoints.discard()
        raise
    result.save(folder, log_likelihood=log_likelihood)
    checkpoints.clear()
    if (folder / FORECAST / Folder(folder, FORECAST).record).is_file():
        logger.warning(f"{folder / FORECAST} is from an earlier fit. Run `forecast` again to renew it.")
    return result
