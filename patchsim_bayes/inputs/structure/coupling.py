"""Everything that joins strata: the network and its `Coupling`, contact mixing between groups, and nearness."""

from dataclasses import replace

import numpy as np

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.inputs.config.setting import Fields, Setting
from patchsim_bayes.inputs.formats.ids import Ids
from patchsim_bayes.inputs.keys.structure import INTERACTION_KEYS
from patchsim_bayes.inputs.structure.distances import read_distances
from patchsim_bayes.inputs.structure.network import Links, read_links
from patchsim_bayes.inputs.tables.groups import group_labels
from patchsim_bayes.inputs.tables.numbers import numbers_in
from patchsim_bayes.inputs.tables.parts import refuse_parts
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.repeats import summed
from patchsim_bayes.inputs.tables.sources import Sources
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.inputs.tables.wide import matrix_as_long
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.expressions.coupling import Matrix
from patchsim_bayes.model.expressions.graph import Expr, Floats, Integers, Varies, constant, name
from patchsim_bayes.model.expressions.schedule import Schedule, scheduled
from patchsim_bayes.model.expressions.traversal import names_in, nodes_of, substitute
from patchsim_bayes.model.spec.model import Contacts, Model, Network
from patchsim_bayes.model.spec.strata import Strata

_NOTICEABLE, _FAR_NEARER = 0.05, 2.5  # for the imbalance of a contact matrix, and against that of its transpose


def with_coupling(model: Model, config: Fields, patches: Patches, sources: Sources, notices: Notices) -> Model:
    distances = read_distances(config["Distances"], patches, sources) if "Distances" in config else None
    if distances is not None:
        nearness = replace(distances, weights=1 / distances.weights)
        model = replace(model, nearness=in_each_group(nearness, model.strata))
    model = replace(model, contact_matrix=_contact_matrix(config, patches, sources))
    if (coupling := config.get("Coupling")) and isinstance(coupling.value, dict):
        model = replace(model, places={**model.places, "Coupling": coupling.place})
    return replace(model, network=_network(model, config, distances, patches, sources, notices))


def changed_contacts(
    model: Model, changes: Fields, config: Fields, patches: Patches, sources: Sources, own: Sources, since: float
) -> Contacts:
    """Under a scenario's `changes`, whose tables come from `sources`. The config's come from its `own`."""
    contacts, notices = model.contacts, sources.notices
    if not any(nodes_of("foi", *each) for each in [model.dynamics, *model.definitions.values()]):
        next(iter(changes.values())).fail("no rate uses foi(), so this would change nothing.", "Remove it.")
    if "InteractionFile" in changes:
        contacts = replace(contacts, contact_matrix=_contact_matrix(changes, patches, sources))
    if changes.keys() == {"InteractionFile"}:
        return contacts
    distances = read_distances(config["Distances"], patches, own) if "Distances" in config else None
    tables, since = (sources, since) if "NetworkFile" in changes else (own, 0)
    return replace(contacts, network=_network(model, config | changes, distances, patches, tables, notices, since))


def _network(
    model: Model,
    config: Fields,
    distances: Matrix | None,
    patches: Patches,
    sources: Sources,
    notices: Notices,
    since: float = 0,
) -> Network | None:
    strata, coupling = model.strata, config.get("Coupling")
    has_formula = coupling is not None and isinstance(coupling.value, dict)
    commuting = coupling is not None and not has_formula and coupling.choice(["weights", "commuting"]) == "commuting"
    file = config.get("NetworkFile")
    links = read_links(file, commuting, model.start, patches, sources, since) if file else None
    if coupling is not None and has_formula:
        return _from_formula(coupling, links, distances, patches, notices)
    if links is None:
        if coupling is not None and commuting:
            cause = "there is no NetworkFile to commute by."
            coupling.fail(cause, "Add one, with the columns source, target and weight.")
        return None
    changing = (
        scheduled(Schedule.holding(links.days, for_groups(links.weights, strata))) if len(links.days) > 1 else None
    )
    return Network(in_each_group(links.matrix, strata), commuting, changing)


def for_groups(by_edge: Floats, strata: Strata) -> Floats:
    return np.repeat(by_edge, max(len(strata.groups), 1), axis=-1)


def in_each_group(between_patches: Matrix, strata: Strata) -> Matrix:
    groups = max(len(strata.groups), 1)
    ends = (between_patches.rows, between_patches.columns)
    rows, columns = (np.add.outer(groups * each, np.arange(groups)).ravel() for each in ends)
    return Matrix(strata.size, rows, columns, for_groups(between_patches.weights, strata))


def _contact_matrix(config: Fields, patches: Patches, sources: Sources) -> Matrix | None:
    strata = patches.strata
    if "InteractionFile" not in config:
        return None
    if patches.group_table is None:
        config["InteractionFile"].fail("there are no groups to interact.", "Add a GroupFile.")
    roles = ("focal_group", "contributor_group", "weight")
    table = sources.table(
        config["InteractionFile"], INTERACTION_KEYS, lambda own: matrix_as_long(own, roles, Ids(strata.groups))
    )
    ends = {column: _groups_of(table, column, patches) for column in map(table.column, roles[:2])}
    exposed = table.column(roles[table.flag("transpose")])
    reason = "the contacts of one person in each would have to be averaged"
    refuse_parts(table, {exposed: ends[exposed]}, reason, "Give the matrix in the model's groups.")
    kept, (weights,) = summed(table, ends, numbers_in(table, table.column("weight")), counts=True)
    focal, contributor = (groups[kept] for groups in ends.values())
    firsts = strata.first_of(Varies.PATCH)
    if table.flag("transpose"):
        focal, contributor, roles = contributor, focal, (roles[1], roles[0], roles[2])
    sources.notices.note(f"{table.source}: each row's {roles[1]} infects its {roles[0]}.")
    if "transpose" not in table.options:
        people = patches.population.reshape(len(firsts), -1).sum(axis=0)
        _warn_if_transposed(table, Matrix(len(people), focal, contributor, weights).sparse.toarray(), people)
    rows, columns = (np.add.outer(firsts, each).ravel() for each in (focal, contributor))
    return Matrix(strata.size, rows, columns, np.tile(weights, len(firsts)))


def _groups_of(table: Table, column: str, patches: Patches) -> Integers:
    """To put a matrix in other age bands takes the population of each of its own, which no file here gives."""
    assert patches.group_table is not None
    home = patches.group_table.source
    labels = group_labels(table, column, patches.groups, home)
    is_other = np.array([ages is not None and ages not in patches.groups.ranges for ages in labels.ranges], dtype=bool)
    if is_other.any():
        own, wanted = (listed(map(quoted, names), 20) for names in (labels.cells, patches.strata.groups))
        cause = f"the matrix has the age bands {own}, but {home} has {wanted}."
        remedy = f"Give {home} the matrix's bands. Or add up the matrix's columns, and average its rows by population."
        table.fail(table.earliest(is_other[labels.codes]), cause, remedy)
    return patches.groups_of(table, column)


def _warn_if_transposed(table: Table, contacts: Floats, people: Floats) -> None:
    """Contacts are reciprocal: group a has as many with c as c has with a, so that M_ac N_a = M_ca N_c."""

    def imbalance(matrix: Floats) -> float:
        totals = matrix * people[:, None] * (1 - np.eye(len(people)))
        return float(np.abs(totals - totals.T).sum() / max(2 * totals.sum(), 1e-300))

    given, transposed = imbalance(contacts), imbalance(contacts.T)
    if given > _NOTICEABLE and given > _FAR_NEARER * transposed:
        table.notices.warn(
            f"{table.source}: this contact matrix looks transposed. The contacts of each pair of groups with each "
            f"other are out of balance by {given:.0%}, but only by {transposed:.0%} the other way round. A weight is "
            f"the contacts of one person in the focal group. To turn it, {table.how_to_add('transpose: true')}; if it "
            "is right, `transpose: false`."
        )


def _from_formula(
    setting: Setting, links: Links | None, distances: Matrix | None, patches: Patches, notices: Notices
) -> Network:
    """Weights as an expression, over the edges of the network file or else between all neighbours."""
    fields = setting.fields(("weight", "normalize"), required=["weight"])
    edges = links.matrix if links else distances
    if edges is None or patches.table is None or not len(edges.rows):
        cause = "there are no pairs of patches to weigh."
        setting.fail(cause, "Add Distances, with a cutoff that leaves some, or a NetworkFile.")
    if links and len(links.days) > 1:
        cause = "a weight expression cannot be used on a network that changes by day."
        setting.fail(cause, "Keep the rows of one day.")
    source, target = (edges.rows, edges.columns) if links and links.source_is_row else (edges.columns, edges.rows)
    formula = fields["weight"].expression()
    meanings: dict[Expr, Expr] = {}
    for text in names_in(formula):
        end, _, column = text.partition("_")
        if text == "weight" and links:
            values = edges.weights
        elif text == "distance" and distances is not None:
            values = distances.sparse[edges.rows, edges.columns]
            if not values.all():
                cause = "some rows of the network join a patch to itself, or to one that is not its neighbour."
                fields["weight"].fail(cause, "Remove those rows, or raise the cutoff, so that each has a distance.")
        elif end in ("source", "target") and (column == "population" or column in patches.table.cells):
            values = patches.by_patch(column)[source if end == "source" else target]
        else:
            continue
        meanings[name(text)] = constant(for_groups(values, patches.strata), Varies.STRATUM)
    normalize = "normalize" in fields and fields["normalize"].flag()
    scaled = ", scaled so that each exposed patch's weights add up to 1" if normalize else ""
    notices.note(f"The network's weights are {fields['weight'].text()}{scaled}.")
    return Network(in_each_group(edges, patches.strata), weights=substitute(formula, meanings), normalize=normalize)
