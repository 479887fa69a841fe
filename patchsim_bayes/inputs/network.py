"""The network file, as the matrix of weights between patches."""

import numpy as np

from patchsim_bayes.inputs.patches import Patches
from patchsim_bayes.inputs.setting import Fields
from patchsim_bayes.inputs.sources import Sources
from patchsim_bayes.inputs.table import Table
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.coupling import Matrix

_DIRECTIONS = {
    "source_infects_target": "each row's source infects its target",
    "target_infects_source": "each row's source is the exposed patch, as in PatchSim 0.1",
}


def read_network(config: Fields, patches: Patches, sources: Sources, notices: Notices) -> Matrix | None:
    if "Coupling" in config:
        config["Coupling"].choice(["weights"], later=["commuting"])
    if "NetworkFile" not in config:
        return None
    table = sources.table(config["NetworkFile"], ("source", "target", "weight", "day", "direction", "normalize"))
    ends = {
        table.column(role): table.lookup(table.column(role), patches.strata.patches, patches.source)
        for role in ("source", "target")
    }
    weights = table.numbers(table.column("weight"))
    if day := table.find("day"):
        later = "is after day 0, and this version does not support changing networks yet."
        table.refuse(table.numbers(day) != 0, day, later, "Keep the rows of day 0.")
    table.refuse_repeats(ends)
    source, target = ends[table.column("source")], ends[table.column("target")]
    size = len(patches.strata.patches)
    direction = _direction(table, Matrix(size, source, target, weights), notices)
    exposed, infecting = (target, source) if direction == "source_infects_target" else (source, target)
    if "normalize" in table.options and table.options["normalize"].flag():
        sums = np.bincount(exposed, weights, size)[exposed]
        weights = weights / np.where(sums > 0, sums, 1)
    return Matrix(size, exposed, infecting, weights)


def _direction(table: Table, as_written: Matrix, notices: Notices) -> str:
    if "direction" in table.options:
        direction = table.options["direction"].choice(_DIRECTIONS)
        notices.note(f"{table.source}: {_DIRECTIONS[direction]}.")
        return direction
    direction, other = reversed(_DIRECTIONS) if table.find("day") else _DIRECTIONS
    if table.find("day") and (as_written.sparse != as_written.sparse.T).nnz:
        notices.warn(
            f"{table.source} has a day column, so {_DIRECTIONS[direction]} ({direction}). "
            f"If {_DIRECTIONS[other]}, add `direction: {other}` under NetworkFile."
        )
    else:
        notices.note(f"{table.source}: {_DIRECTIONS[direction]} ({direction}).")
    return direction
