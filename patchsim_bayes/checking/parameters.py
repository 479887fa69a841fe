"""What the data did to each prior: nothing, too much, or too little to identify it apart from another.

The first two are read from normal scores: a value's place in its prior, given its parents, as a standard normal.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import special

from patchsim_bayes.checking.findings import COMBINATION, CONFLICT, UNINFORMED, Finding
from patchsim_bayes.errors import listed
from patchsim_bayes.inference.sampling.resampling import evenly
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.evaluation import evaluate
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.model.expressions.traversal import names_in, nodes_of

_KEPT_VARIANCE, _STILL = 0.8, 0.5  # of the prior's, and a shift in its sds: above one and below the other is no news
_LEVEL, _LEAST_VARIANCE = 0.01, 0.25
_EXPLAINED = 0.8  # the share of a parameter's posterior variance that the others account for
_MOST_PARTNERS = 2
_FLOATS, _FEWEST_DRAWS, _MOST_DRAWS = 1e6, 400, 2000


def parameter_findings(system: System, vectors: Floats) -> list[Finding]:
    """`vectors` are (draw, input). Walks and weekdays are left out: their priors only smooth them."""
    layout, streams = system.layout, system.model.streams
    vectors = vectors[evenly(len(vectors), int(np.clip(_FLOATS / layout.size, _FEWEST_DRAWS, _MOST_DRAWS)))]
    labels = np.array(layout.labels(), object)
    scores = prior_scores(system, vectors)
    moving = np.ptp(vectors, axis=0) > 0
    left_out = {*layout.knots, *names_in(*(factor for stream in streams for factor in stream.weekday))}
    noise = system.model.names_behind(*(arg for stream in streams for arg in stream.args), fitted=False)
    steady = _meant_to_stand(system)
    findings, ranks = [], {}
    for name, part in layout.slices.items():
        moves = moving[part]
        if name in left_out or not moves.any():
            continue
        for finding in _against_the_prior(name, labels[part][moves], scores[:, part][:, moves], name in noise):
            if finding.kind != UNINFORMED or name not in steady:
                findings.append(finding)
        ranks[name] = _rank_scores(vectors[:, part][:, moves])
    # A parent is tied to its children by the prior, not by the data.
    parents = {leaf.payload for prior in system.priors.values() for leaf in nodes_of("input", *prior.expressions)}
    ranks = {name: values for name, values in ranks.items() if name not in parents}
    whole = {name: values for name, values in ranks.items() if moving[layout.slices[name]].all()}
    return findings + _weakly_identified(ranks) + _weakly_identified_locally(system, whole)


def _meant_to_stand(system: System) -> set[str]:
    """The names of which it is no news that the data say little."""
    # These priors come from other data, or describe reports that are still to come.
    names = {name for name, prior in system.priors.items() if prior.transformed}
    names |= {stream.name + suffix for stream in system.model.streams for suffix in ("_revision", "_shared_revision")}
    # A lone value in a hierarchy takes its parent with it, and so keeps its place in its prior whatever the data say.
    for name, prior in system.priors.items():
        if len(system.layout.places([name])) == 1 and nodes_of("input", *prior.args):
            names.add(name)
    return names


def prior_scores(system: System, vectors: Floats) -> Floats:
    given = system.layout.given(vectors)
    scores = {}
    for name, prior in system.priors.items():
        leaf = system.layout.leaf(name)
        if prior.transformed:
            (scores[name],) = evaluate([prior.standard_score(leaf)], given)
            continue
        tails = (replace(prior, upper=leaf), replace(prior, lower=leaf))
        below, above = evaluate([tail.log_mass - prior.log_mass for tail in tails], given)
        with np.errstate(all="ignore"):
            scores[name] = np.where(below < above, special.ndtri_exp(below), -special.ndtri_exp(above)).clip(-40, 40)
    return system.layout.from_strata(scores, vectors.shape[:-1])


def _some(name: str, labels: np.ndarray, chosen: np.ndarray) -> str:
    if chosen.sum() == 1:
        return str(labels[chosen][0])
    if chosen.all():
        return f"{name} (all {len(labels):,} values)"
    return f"{name} ({chosen.sum():,} of {len(labels):,} values: {listed(labels[chosen], 4)})"


def _against_the_prior(name: str, labels: np.ndarray, scores: Floats, is_noise: bool) -> Iterator[Finding]:
    means, variances = np.nanmean(scores, axis=0), np.nanvar(scores, axis=0)
    # Over data that the prior predicts, a posterior mean varies by as much as the posterior has narrowed.
    surprise = np.abs(means) / np.sqrt(np.maximum(1 - variances, _LEAST_VARIANCE))
    far = surprise > -special.ndtri(_LEVEL / 2 / len(labels))
    advice = (
        "It sets the noise, so look first for a bad value or series." if is_noise else "Check the prior and the model."
    )
    for direction, pulled in (("above", far & (means > 0)), ("below", far & (means < 0))):
        if pulled.any():
            distance = f"{np.abs(means[pulled]).max():.1f} prior sds {direction}"
            if pulled.sum() > 1:
                distance = f"as much as {distance}"
            sentence = f"The data pull {_some(name, labels, pulled)} {distance} the middle of its prior. {advice}"
            yield Finding(CONFLICT, name, sentence)
    unchanged = (variances > _KEPT_VARIANCE) & (np.abs(means) < _STILL)
    if unchanged.any():
        subject = _some(name, labels, unchanged)
        sentence = f"The data say little about {subject}: the posterior is much the same as the prior."
        yield Finding(UNINFORMED, name, sentence)


def _rank_scores(values: Floats) -> Floats:
    """In which a ridge that is curved, but always rises or always falls, is straight."""
    scores = np.empty(values.shape)
    normal = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    np.put_along_axis(scores, values.argsort(axis=0), normal[:, None] / normal.std(), axis=0)
    return scores


def _weakly_identified(ranks: dict[str, Floats]) -> list[Finding]:
    """A name with many values takes part by their mean."""
    names = list(ranks)
    if len(names) < 2:
        return []
    correlations = np.corrcoef([values.mean(axis=1) for values in ranks.values()])
    groups, shares = _tied_groups(correlations)
    shown = [f"{name} (on average)" if ranks[name].shape[1] > 1 else name for name in names]
    findings = []
    for group in map(sorted, groups):
        most = max(group, key=lambda index: shares[index])
        is_pair = len(group) == 2
        sentence = (
            f"{listed(shown[index] for index in group[:-1])} and {shown[group[-1]]} are weakly identified: "
            f"with the {'other' if is_pair else 'others'} fixed, {shown[most]} would be "
            f"{1 / np.sqrt(max(1 - shares[most], 1e-4)):.1f} times as precise."
        )
        if is_pair:
            sentence += f" Their correlation is {correlations[group[0], group[1]]:+.2f}."
        findings.append(Finding(COMBINATION, ", ".join(names[index] for index in group), sentence))
    return findings


def _tied_groups(correlations: Floats) -> tuple[list[set[int]], Floats]:
    """The groups of parameters that explain each other, and the share of each one's variance that is explained."""
    groups: list[set[int]] = []
    shares = np.zeros(len(correlations))
    for index in range(len(correlations)):
        members, shares[index] = _partners(correlations, index)
        if shares[index] >= _EXPLAINED:
            merged = members.union(*(group for group in groups if group & members))
            groups = [group for group in groups if not group & members] + [merged]
    return groups, shares


def _partners(correlations: Floats, index: int) -> tuple[set[int], float]:
    """With the fewest others that explain it, chosen one by one, and the share of its variance that they explain."""
    left = np.nan_to_num(correlations)  # the covariances, given the partners so far
    members = {index}
    while len(members) <= _MOST_PARTNERS and 1 - left[index, index] < _EXPLAINED:
        gains = left[index] ** 2 / np.maximum(np.diag(left), 1e-9)
        gains[list(members)] = 0
        best = int(gains.argmax())
        if gains[best] < 0.05:
            break
        members.add(best)
        left = left - np.outer(left[best], left[best]) / max(left[best, best], 1e-9)
    explained = float(1 - left[index, index]) if len(members) > 1 else 0.0
    return members, explained


def _weakly_identified_locally(system: System, ranks: dict[str, Floats]) -> list[Finding]:
    """Between two names' values in the same patch or group."""
    with_many_values = [name for name, values in ranks.items() if values.shape[1] > 1]
    findings = []
    for first, second in combinations(with_many_values, 2):
        if system.layout.per[first] != system.layout.per[second]:
            continue
        correlations = (ranks[first] * ranks[second]).mean(axis=0)
        tied = correlations**2 >= _EXPLAINED
        if tied.any():
            sentence = (
                f"In {tied.sum():,} of {len(tied):,} places, {first} and {second} are weakly identified. "
                f"Their correlation there is about {np.median(correlations[tied]):+.2f}."
            )
            findings.append(Finding(COMBINATION, f"{first}, {second}", sentence))
    return findings
