"""Maximum likelihood from several starts, of which the best must agree."""

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, listed
from patchsim_bayes.inference.maximum_likelihood.iterated_filtering import can_split
from patchsim_bayes.inference.maximum_likelihood.space import Space
from patchsim_bayes.inputs.options.inference import Inference, can_block, check_filter
from patchsim_bayes.inputs.project import Project
from patchsim_bayes.messages import tell
from patchsim_bayes.model.equations.checks import check_differentiable, check_values
from patchsim_bayes.outputs.storage.folder import MAXIMIZE, Folder
from patchsim_bayes.results.maximum import MAXIMUM_FILES, Maximum, Provenance
from patchsim_bayes.workflows.jobs.records import JobOptions, hashes_of
from patchsim_bayes.workflows.jobs.rounds import Rounds
from patchsim_bayes.workflows.likelihood.by_filtering import search_by_filtering
from patchsim_bayes.workflows.likelihood.by_gradient import search_by_gradient
from patchsim_bayes.workflows.likelihood.starts import Search


def run_maximize(project: Project, options: Inference, starts: int | None, job_options: JobOptions) -> Maximum:
    space = search_space(project, options)
    if job_options.folder:
        Folder(job_options.folder, MAXIMIZE).check_writable(MAXIMUM_FILES)
    rounds = Rounds(project, options, job_options, "start")
    search = search_for_maximum(space, options, rounds, starts)
    maximum = _as_maximum(provenance_of(project, rounds), space, search)
    tell(maximum.notes, maximum.problems)
    if job_options.folder:
        maximum.save(job_options.folder)
    return maximum


def search_space(project: Project, options: Inference) -> Space:
    system = project.fitted_system
    if options.engine == "torch":
        raise InputError("Inference", "the likelihood is maximised only on the compiled engine.", "Remove `engine`.")
    space = Space(system)
    check_values(system)
    if not system.random:
        check_differentiable(system)
    check_filter(system, options)
    if system.random and options.filter == "block" and can_block(system) and not can_split(system):
        cause = (
            "the block method needs a copy of each parameter in each patch, which the network's weights cannot have."
        )
        raise InputError("Inference.filter", cause, "Fix the parameters of Coupling, or use `filter: plain`.")
    return space


def search_for_maximum(space: Space, options: Inference, rounds: Rounds, starts: int | None) -> Search:
    if space.system.random:
        return search_by_filtering(space, options, rounds, starts)
    return search_by_gradient(space, rounds, starts)


def provenance_of(project: Project, rounds: Rounds) -> Provenance:
    return Provenance(project.title, rounds.seed, hashes_of(project.portable(Inference=None, Scenarios=None)))


def _as_maximum(provenance: Provenance, space: Space, search: Search) -> Maximum:
    records = list(search.starts.values())
    points = np.array([record["point"] for record in (search.final, *records)])
    layout, named = space.system.named(space.coordinates.to_values(points))
    columns = {
        "start": [int(label) for label in search.starts],
        "rounds": [record.get("rounds", 1) for record in records],
        "loglik": [record["loglik"] for record in records],
        "se": [record["se"] for record in records],
    }
    headers = [f"{label} (parameter)" if label in columns else label for label in layout.labels()]
    return Maximum(
        provenance,
        loglik=search.final["loglik"],
        se=search.final["se"],
        parameters=dict(zip(layout.labels(), named[0].tolist(), strict=True)),
        starts=pd.concat([pd.DataFrame(columns), pd.DataFrame(named[1:], columns=headers)], axis=1),
        traces={label: record["trace"] for label, record in search.starts.items() if "trace" in record},
        notes=_notes(space, search),
        problems=search.problems,
    )


def _notes(space: Space, search: Search) -> list[str]:
    point = np.array(search.final["point"])
    bounds = space.coordinates.bounds  # how many each value has
    is_near_one_of_two = (bounds == 2) & (np.abs(point) > 5)
    is_far_along_a_half_line = (bounds == 1) & (np.abs(point - space.centre) > 9)
    is_at_an_end = is_near_one_of_two | is_far_along_a_half_line
    notes = []
    if is_at_an_end.any():
        names = listed(np.array(space.system.layout.labels())[is_at_an_end].tolist(), 8)
        notes.append(f"At or near an end of the range that Priors allows: {names}. `profile` shows what the data say.")
    if search.by_patch:
        notes.append("The log-likelihood is the block filter's, which is approximate.")
    return notes
