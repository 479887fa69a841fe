"""One origin of a backtest: a fit to what was known then, its forecast, and the flat baseline's."""

import json
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from patchsim_bayes.errors import InputError
from patchsim_bayes.forecasting.flat import flat_forecast
from patchsim_bayes.inputs.hindsight import View
from patchsim_bayes.inputs.project import Project, restore_project
from patchsim_bayes.messages import Stopwatch
from patchsim_bayes.outputs.folder import digest
from patchsim_bayes.outputs.hub import hub_path, hub_table
from patchsim_bayes.outputs.record import as_json
from patchsim_bayes.outputs.tables import forecast_table, to_csv
from patchsim_bayes.version import VERSION
from patchsim_bayes.workflows.fitting import fit_draws

_NO_BEARING = ("Backtest", "ModelName")


@dataclass(frozen=True)
class Origin:
    when: float  # a day number, or a time
    dated: bool
    earlier: str | None = None  # the fingerprint of a forecast that is already stored


def forecast_from(files: Mapping[str, bytes], origin: Origin) -> dict[str, Any] | None:
    """Plain data with tables as CSV, or None if the stored forecast came from the same inputs."""
    started, view = time.perf_counter(), View(origin.when, origin.dated)
    project, history = (
        restore_project(files, view),
        restore_project(files, whole := View(origin.when, origin.dated, True)),
    )
    own_seed = np.random.SeedSequence([project.inference.seed or 0, round(origin.when * 1e6) % 2**63])
    options = replace(project.inference, seed=int(own_seed.generate_state(1)[0]))
    system, reports = project.checked_system(options), history.reports
    fingerprint = _fingerprint(project, view.digest() + whole.digest())
    if fingerprint == origin.earlier:
        return None
    model, now, wanted = system.model, view.in_days(system.model.start), project.forecast
    found = fit_draws(project, system, options, Stopwatch())
    prediction = found.predict(now + wanted.horizon - max(each.times[-1] for each in model.streams))
    if not prediction.series:
        raise InputError("", prediction.complaint)
    series = [*prediction.series, *prediction.totals(wanted.total)]
    generator = np.random.default_rng(own_seed)
    flat = [
        flat_forecast(each.after(now), known, origin.when - now, generator)
        for each, known in zip(prediction.series, reports, strict=True)
    ]
    record = {
        "fingerprint": fingerprint,
        "seed": project.inference.seed,
        "problems": found.problems,
        "warnings": project.notices.warnings,
        "diagnostics": found.draws.diagnostics,
        "seconds": round(time.perf_counter() - started, 1),
        "forecast": to_csv(forecast_table(model, [each.after(now) for each in series])).decode(),
        "flat": to_csv(forecast_table(model, flat)).decode(),
        "hub": {},
    }
    if wanted.hub:
        table = hub_table(model, series, wanted.hub, now)
        record["hub"] = {hub_path(table, wanted.hub): to_csv(table).decode()}
    return as_json(record)


def _fingerprint(project: Project, rows_seen: str) -> str:
    config = {key: project.sources.portable(each) for key, each in project.config.items() if key not in _NO_BEARING}
    return digest(json.dumps([config, rows_seen, VERSION]).encode())
