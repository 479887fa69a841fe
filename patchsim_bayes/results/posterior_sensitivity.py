"""First-order indices over the posterior of a fit."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from patchsim_bayes.errors import InputError
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.model.spec.layout import Layout
from patchsim_bayes.outputs.storage.folder import SENSITIVITY, Folder
from patchsim_bayes.outputs.storage.stored_fit import StoredFit
from patchsim_bayes.results.sensitivity import SENSITIVITY_FILES, Sensitivity, as_setting, sensitivity_of, varies
from patchsim_bayes.simulation.failed_runs import FailedRuns, failure_messages
from patchsim_bayes.simulation.sensitivity import Outputs, first_order_indices

_NO_TOTALS = (
    "The draws of a posterior are dependent, so there are no total indices, and the shares may add up to over 1."
)


def posterior_sensitivity(stored: StoredFit, given: Mapping[str, Any] | None, folder: Path | None) -> Sensitivity:
    project, fitted = stored.project, stored.fitted
    options = project.sensitivity(fitted.system, as_setting(given))
    if folder:
        Folder(folder, SENSITIVITY).check_writable(SENSITIVITY_FILES)
    generator = np.random.default_rng(fitted.seed)
    layout = fitted.system.layout
    outputs = Outputs(fitted.system, options.outputs, project.reported_times())
    vectors = outputs.system.continuing(fitted.vectors, layout, generator)
    values = outputs(vectors, int(generator.integers(2**61)))  # (output, draw)
    places = _ranked_places(layout)
    labels = np.array(layout.labels())[places].tolist()
    _, named = fitted.system.named(fitted.vectors)
    inputs = named[:, places]

    solved = dict(zip(options.outputs, np.isfinite(values), strict=True))
    failures = {output: FailedRuns(inputs[~kept], len(kept), kept.sum()) for output, kept in solved.items()}
    notes, problems = failure_messages(failures, labels, inputs)
    by_output = {
        output: _indices(inputs[kept], runs[kept], generator)
        for (output, kept), runs in zip(solved.items(), values, strict=True)
    }
    problems = stored.run["problems"] + problems
    sensitivity = sensitivity_of(project.title, by_output, labels, [_NO_TOTALS, *notes], problems, fitted.seed)
    if folder:
        sensitivity.save(folder)
    return sensitivity


def _ranked_places(layout: Layout) -> list[int]:
    places = [place for name, part in layout.slices.items() if name not in layout.knots for place in np.r_[part]]
    if not places:
        raise InputError(
            "sensitivity", "the fit has only walks, whose steps are not ranked.", "Use the config instead."
        )
    return places


def _indices(inputs: Floats, values: Floats, generator: np.random.Generator) -> Floats | None:
    if not varies(values):
        return None
    first = first_order_indices(inputs, values, generator)
    return np.vstack([first, np.full_like(first, np.nan)])
