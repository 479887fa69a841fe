"""`InteractionFile`: the contacts between groups."""

import numpy as np

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.inputs.config.setting import Fields
from patchsim_bayes.inputs.formats.ids import Ids
from patchsim_bayes.inputs.keys.structure import INTERACTION_KEYS, INTERACTION_ROLES
from patchsim_bayes.inputs.tables.groups import group_labels
from patchsim_bayes.inputs.tables.numbers import numbers_in
from patchsim_bayes.inputs.tables.parts import refuse_parts
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.repeats import summed
from patchsim_bayes.inputs.tables.sources import Sources
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.inputs.tables.wide import matrix_as_long
from patchsim_bayes.model.expressions.coupling import Matrix
from patchsim_bayes.model.expressions.graph import Floats, Integers, Varies

_NOTICEABLE = 0.05  # for the imbalance of a contact matrix
_FAR_NEARER = 2.5  # for that against the imbalance of its transpose


def read_contact_matrix(config: Fields, patches: Patches, sources: Sources) -> Matrix | None:
    strata = patches.strata
    if "InteractionFile" not in config:
        return None
    if patches.group_table is None:
        config["InteractionFile"].fail("there are no groups to interact.", "Add a GroupFile.")
    roles = INTERACTION_ROLES[:2]
    table = sources.table(
        config["InteractionFile"],
        INTERACTION_KEYS,
        lambda wide: matrix_as_long(wide, INTERACTION_ROLES, Ids(strata.groups)),
    )
    ends = {column: _groups_of(table, column, patches) for column in map(table.column, roles)}
    _warn_of_absent_groups(table, ends, strata.groups)
    exposed_role, infecting_role = reversed(roles) if table.flag("transpose") else roles
    exposed = table.column(exposed_role)
    reason = "the contacts of one person in each would have to be averaged"
    refuse_parts(table, {exposed: ends[exposed]}, reason, "Give the matrix in the model's groups.")
    kept, (weights,) = summed(table, ends, numbers_in(table, table.column("weight")), counts=True)
    focal, contributor = (groups[kept] for groups in ends.values())
    firsts = strata.first_of(Varies.PATCH)
    if table.flag("transpose"):
        focal, contributor = contributor, focal
    sources.notices.note(f"{table.source}: each row's {infecting_role} infects its {exposed_role}.")
    if "transpose" not in table.options:
        people = patches.population.reshape(len(firsts), -1).sum(axis=0)
        _warn_if_transposed(table, Matrix(len(people), focal, contributor, weights).sparse.toarray(), people)
    rows = np.add.outer(firsts, focal).ravel()
    columns = np.add.outer(firsts, contributor).ravel()
    return Matrix(strata.size, rows, columns, np.tile(weights, len(firsts)))


def _groups_of(table: Table, column: str, patches: Patches) -> Integers:
    """To put a matrix in other age bands takes the population of each of its own, which no file here gives."""
    assert patches.group_table is not None
    home = patches.group_table.source
    labels = group_labels(table, column, patches.groups, home)
    is_other = np.array([ages is not None and ages not in patches.groups.ranges for ages in labels.ranges], dtype=bool)
    if is_other.any():
        given = listed(map(quoted, labels.cells), 20)
        wanted = listed(map(quoted, patches.strata.groups), 20)
        cause = f"the matrix has the age bands {given}, but {home} has {wanted}."
        remedy = f"Give {home} the matrix's bands. Or add up the matrix's columns, and average its rows by population."
        table.fail(table.earliest(is_other[labels.codes]), cause, remedy)
    return patches.groups_of(table, column)


def _warn_of_absent_groups(table: Table, ends: dict[str, Integers], groups: tuple[str, ...]) -> None:
    for column, present in ends.items():
        absent = [quoted(groups[group]) for group in np.setdiff1d(np.arange(len(groups)), present)]
        if absent:
            table.notices.warn(
                f"{table.source}: there is no {column} {listed(absent)}, so all of those contacts are read as 0. "
                "Add them to the file. If there are none, write a 0 for one of them."
            )


def _imbalance(contacts: Floats, people: Floats) -> float:
    totals = contacts * people[:, None] * (1 - np.eye(len(people)))
    return float(np.abs(totals - totals.T).sum() / max(2 * totals.sum(), 1e-300))


def _warn_if_transposed(table: Table, contacts: Floats, people: Floats) -> None:
    """Contacts are reciprocal: group a has as many with c as c has with a, so that M_ac N_a = M_ca N_c."""
    given = _imbalance(contacts, people)
    transposed = _imbalance(contacts.T, people)
    if given > _NOTICEABLE and given > _FAR_NEARER * transposed:
        table.notices.warn(
            f"{table.source}: this contact matrix looks transposed. The contacts of each pair of groups with each "
            f"other are out of balance by {given:.0%}, but only by {transposed:.0%} the other way round. A weight is "
            f"the contacts of one person in the focal group. To turn it, {table.how_to_add('transpose: true')}; if it "
            "is right, `transpose: false`."
        )
