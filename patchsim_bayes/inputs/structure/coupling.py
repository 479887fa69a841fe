"""Everything that joins strata: the network and its `Coupling`, contact mixing between groups, and nearness."""

from dataclasses import replace

import numpy as np

from patchsim_bayes.inputs.config.setting import NOTHING, Fields, Setting
from patchsim_bayes.inputs.keys.structure import COUPLING_KEYS
from patchsim_bayes.inputs.keys.top_level import CONTACT_KEYS
from patchsim_bayes.inputs.structure.contact_matrix import read_contact_matrix
from patchsim_bayes.inputs.structure.distances import read_distances
from patchsim_bayes.inputs.structure.network import Links, read_links
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.sources import Sources
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.expressions.coupling import Matrix
from patchsim_bayes.model.expressions.graph import Expr, Floats, Varies, constant, name
from patchsim_bayes.model.expressions.schedule import Schedule, scheduled
from patchsim_bayes.model.expressions.traversal import names_in, nodes_of, substitute
from patchsim_bayes.model.spec.model import Contacts, Model, Network
from patchsim_bayes.model.spec.strata import Strata


def with_coupling(model: Model, config: Fields, patches: Patches, sources: Sources, notices: Notices) -> Model:
    distances = read_distances(config["Distances"], patches, sources) if "Distances" in config else None
    if distances is not None:
        nearness = replace(distances, weights=1 / distances.weights)
        model = replace(model, nearness=in_each_group(nearness, model.strata))
    model = replace(model, contact_matrix=read_contact_matrix(config, patches, sources))
    coupling = config.get("Coupling")
    if coupling and isinstance(coupling.value, dict):
        model = replace(model, places={**model.places, "Coupling": coupling.place})
    return replace(model, network=_network(model, config, distances, patches, sources, notices))


def changed_contacts(
    model: Model,
    changes: Fields,
    config: Fields,
    patches: Patches,
    scenario_sources: Sources,
    config_sources: Sources,
    since: float,
) -> Contacts:
    """Under a scenario's `changes`, which may be in another folder than the config."""
    contacts = model.contacts
    if not any(nodes_of("foi", *expressions) for expressions in [model.dynamics, *model.definitions.values()]):
        next(iter(changes.values())).fail("no rate uses foi(), so this would change nothing.", "Remove it.")
    if "InteractionFile" in changes:
        contacts = replace(contacts, contact_matrix=read_contact_matrix(changes, patches, scenario_sources))
    if changes.keys() == {"InteractionFile"}:
        return contacts
    distances = read_distances(config["Distances"], patches, config_sources) if "Distances" in config else None
    notices = scenario_sources.notices
    if "NetworkFile" in changes:
        network = _network(model, config | changes, distances, patches, scenario_sources, notices, since)
    else:
        network = _network(model, config | changes, distances, patches, config_sources, notices)
    return replace(contacts, network=network)


def _network(
    model: Model,
    config: Fields,
    distances: Matrix | None,
    patches: Patches,
    sources: Sources,
    notices: Notices,
    since: float = 0,
) -> Network | None:
    coupling = config.get("Coupling", NOTHING)
    has_formula = isinstance(coupling.value, dict)
    is_word = "Coupling" in config and not has_formula
    commuting = is_word and coupling.choice(CONTACT_KEYS["Coupling"].choices) == "commuting"
    file = config.get("NetworkFile")
    links = read_links(file, commuting, model.start, patches, sources, since) if file else None
    if has_formula:
        return _from_formula(coupling, links, distances, patches, notices)
    if links is None:
        if commuting:
            cause = "there is no NetworkFile to commute by."
            coupling.fail(cause, "Add one, with the columns source, target and weight.")
        return None
    changing = None
    if len(links.days) > 1:
        changing = scheduled(Schedule.holding(links.days, for_groups(links.weights, model.strata)))
    return Network(in_each_group(links.matrix, model.strata), commuting, changing)


def for_groups(by_edge: Floats, strata: Strata) -> Floats:
    return np.repeat(by_edge, max(len(strata.groups), 1), axis=-1)


def in_each_group(between_patches: Matrix, strata: Strata) -> Matrix:
    groups = max(len(strata.groups), 1)
    rows = np.add.outer(groups * between_patches.rows, np.arange(groups)).ravel()
    columns = np.add.outer(groups * between_patches.columns, np.arange(groups)).ravel()
    return Matrix(strata.size, rows, columns, for_groups(between_patches.weights, strata))


def _from_formula(
    setting: Setting, links: Links | None, distances: Matrix | None, patches: Patches, notices: Notices
) -> Network:
    """Weights as an expression, over the edges of the network file or else between all neighbours."""
    fields = setting.fields(COUPLING_KEYS)
    edges = links.matrix if links else distances
    if edges is None or patches.table is None or not len(edges.rows):
        cause = "there are no pairs of patches to weigh."
        setting.fail(cause, "Add Distances, with a cutoff that leaves some, or a NetworkFile.")
    if links and len(links.days) > 1:
        cause = "a weight expression cannot be used on a network that changes by day."
        setting.fail(cause, "Keep the rows of one day.")
    if links and links.source_is_row:
        ends = {"source": edges.rows, "target": edges.columns}
    else:
        ends = {"source": edges.columns, "target": edges.rows}
    formula = fields["weight"].expression()
    meanings: dict[Expr, Expr] = {}
    for word in names_in(formula):
        end, _, column = word.partition("_")
        if word == "weight" and links:
            values = edges.weights
        elif word == "distance" and distances is not None:
            values = distances.sparse[edges.rows, edges.columns]
            if not values.all():
                cause = "some rows of the network join a patch to itself, or to one that is not its neighbour."
                fields["weight"].fail(cause, "Remove those rows, or raise the cutoff, so that each has a distance.")
        elif end in ends and (column == "population" or column in patches.table.cells):
            values = patches.by_patch(column)[ends[end]]
        else:
            continue
        meanings[name(word)] = constant(for_groups(values, patches.strata), Varies.STRATUM)
    normalize = "normalize" in fields and fields["normalize"].flag()
    scaled = ", scaled so that each exposed patch's weights add up to 1" if normalize else ""
    notices.note(f"The network's weights are {fields['weight'].text()}{scaled}.")
    return Network(in_each_group(edges, patches.strata), weights=substitute(formula, meanings), normalize=normalize)
