"""The run record, `run.json`."""

import math
import platform
from dataclasses import asdict
from importlib import metadata
from typing import Any

from patchsim_bayes.inference.sampling.draws import Draws
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.inputs.project import Project
from patchsim_bayes.model.distributions.priors import written_prior
from patchsim_bayes.outputs.storage.folder import digest
from patchsim_bayes.problems import Problem, recorded
from patchsim_bayes.version import FORMAT_VERSION, VERSION

_LIBRARIES = ("numpy", "scipy", "numba", "nutpie", "torch", "pyro-ppl", "torchdiffeq", "arviz")


def run_record(
    project: Project, options: Inference, draws: Draws, problems: list[Problem], timings: dict[str, float]
) -> dict[str, Any]:
    kept = options.draws or min(options.kept_draws, draws.points.shape[1])
    record = {
        "format_version": FORMAT_VERSION,
        "title": project.title,
        "converged": not problems,
        "approximate": draws.approximate,
        **recorded(problems),
        "warnings": project.notices.warnings,
        "seed": options.seed,
        "inference": asdict(options) | {"method": draws.method, "draws": kept},
        "priors": {name: written_prior(prior) for name, prior in project.fitted_system.model.priors.items()},
        "diagnostics": draws.diagnostics,
        "timings": timings,
        "versions": versions(),
        "hashes": {name: digest(raw) for name, raw in project.stored(options).items()},
    }
    return as_json(record)


def versions() -> dict[str, str | None]:
    return {"python": platform.python_version(), "patchsim-bayes": VERSION} | {key: _version(key) for key in _LIBRARIES}


def _version(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def as_json(value: Any) -> Any:
    """JSON has no infinity or NaN, so those become null."""
    if isinstance(value, dict):
        return {key: as_json(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [as_json(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
