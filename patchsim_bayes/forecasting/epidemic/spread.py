"""When the epidemic reached each patch, and where its infections came from, over the fitted range."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from patchsim_bayes.errors import InputError
from patchsim_bayes.forecasting.draws.latent import rows_of
from patchsim_bayes.forecasting.draws.trajectories import Chunk, ParameterDraws, by_chunks
from patchsim_bayes.forecasting.epidemic.infection_sources import InfectionSources, Quadrature
from patchsim_bayes.forecasting.epidemic.summaries import tracking
from patchsim_bayes.forecasting.reports.series import quantiles_of
from patchsim_bayes.inference.sampling.resampling import evenly
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.equations.timeline import index_of
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import Floats, Integers, Varies
from patchsim_bayes.model.expressions.traversal import nodes_of
from patchsim_bayes.model.reproduction.infection import find_infection, first_species_size
from patchsim_bayes.model.reproduction.linearisation import Unattributable, joins_patches
from patchsim_bayes.model.spec.events import Transfer
from patchsim_bayes.model.spec.solvers import Solver

SPREAD_LEVELS = np.array([0.025, 0.5, 0.975])
ARRIVAL_SHARE, MOST_SOURCES = 1e-4, 10
_MOST_DRAWS, _FEWEST_DRAWS, _PILOT_DRAWS, _FLOATS = 1000, 200, 8, 1.5e6
_MOST_CELLS = 1e5  # days by strata, beyond which an ODE's intervals are two days
_PATH_FLOATS = 2e7  # of latent paths that are drawn at once
_MOVERS = (
    "In spread.csv, people who move belong to the patch that they have reached, so the infections that they cause "
    "there do not count as imported."
)
_OTHER_SPECIES = (
    "In spread.csv, the source of an infection from another species is the patch of the animal that passed it on, "
    "wherever that animal was infected."
)
_WITHIN_A_STEP = (
    "spread.csv shares out the infections of a Gillespie step by the rates at its start, although local transmission "
    "changes within it. That overstates imports while an epidemic grows. A smaller TimeStep lessens the error."
)
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)

LatentPaths = Callable[[Integers, Integers], Floats]  # from draws and stops
_Work = Callable[[Floats, Floats], tuple[Floats, ...]]  # on vectors and their paths


@dataclass(frozen=True)
class Spread:
    arrival: Floats  # (level, patch), NaN where it is not within the fitted range
    imported_share: Floats  # (level, patch), NaN for a patch with no infections
    targets: Integers  # (pair,)
    sources: Integers
    infections: Floats  # (level, pair)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def is_coupled(system: System) -> bool:
    strata = system.model.strata
    links = (each.payload for each in nodes_of("couple", *system.change) if each.varies & Varies.STATE)
    joined = system.model.network is not None or _people_move(system) or any(joins_patches(e, strata) for e in links)
    return len(strata.patches) > 1 and joined


def _people_move(system: System) -> bool:
    model = system.model
    arrivals = (each.arrivals(flow, whole=False) for each, flow in system.moving.items() if not each.local)
    moves = any(each.op == "couple" and joins_patches(each.payload, model.strata) for each in arrivals)
    return moves or any(isinstance(each, Transfer) and _between_patches(each, system) for each in model.events)


def _between_patches(transfer: Transfer, system: System) -> bool:
    patch = system.model.strata.unit_of(Varies.PATCH)
    return bool(transfer.members) and bool(
        ((transfer.ends >= 0) & (patch[transfer.origins] != patch[transfer.ends])).any()
    )


def spread_of(fitted: ParameterDraws, latent_paths: LatentPaths | None = None) -> Spread:
    """While a stochastic fit is at hand, `latent_paths` gives the steps between those that its result keeps."""
    model, infection = fitted.system.model, find_infection(fitted.system)
    if not is_coupled(fitted.system):
        remedy = "Spread needs several patches, with a NetworkFile, a Coupling or Movements."
        raise InputError("spread", "nothing joins this model's patches to each other.", remedy)
    if not infection.transitions:
        remedy = "An infection is a transition, such as S -> I, whose rate rises with the infectious."
        raise InputError("spread", "no transition is an infection.", remedy)
    if fitted.latent and not fitted.latent.holds(infection.moves):
        raise InputError("spread", "the latent paths of this result hold no infections.", "Fit again.")
    system, rule, over_draws = _runs(fitted, tracking(fitted.system, infection), latent_paths)
    count = len(model.strata.patches)
    rows = [len(model.variables) + row for row, leaf in enumerate(system.flows) if leaf.payload in infection.moves]
    hosts = first_species_size(system, infection)

    def arrivals(vectors: Floats, paths: Floats) -> tuple[Floats, ...]:
        by_stratum = np.broadcast_to(value_of(hosts, system.layout.given(vectors)), (len(vectors), system.size))
        people = by_stratum.reshape(len(vectors), count, -1).sum(axis=-1)
        so_far = paths[:, :, rows].sum(axis=2).reshape(*paths.shape[:2], count, -1).sum(axis=-1)
        return _first_reached(rule.times, so_far, np.maximum(ARRIVAL_SHARE * people, 1)), so_far[:, -1]

    draws = int(np.clip(_FLOATS / (len(rule.times) * system.size), _FEWEST_DRAWS, _MOST_DRAWS))
    try:
        if system.stepwise and np.diff(rule.times).max(initial=0) > 1.5 * model.time_step:
            raise Unattributable("this result does not keep every step of its latent paths. Fit again to get them")
        sources = InfectionSources(system, infection, rule)
        pilot = over_draws(lambda *run: run, _PILOT_DRAWS) if sources.needs_pilot else ()
        sources.choose_pairs([(vectors, paths) for vectors, paths in pilot])
        found = list(over_draws(lambda *run: (*arrivals(*run), *sources(*run)), draws))
    except Unattributable as reason:
        warning = f"spread.csv gives arrival times but no sources, because {reason}."
        return replace(_summarised(list(over_draws(arrivals, draws)), np.zeros(0, np.intp)), warnings=(warning,))
    is_rough = model.solver.event_driven and sources.crosses and sources.has_local_term
    spread = replace(_summarised(found, sources.pairs), warnings=(_WITHIN_A_STEP,) if is_rough else ())
    notes = {_MOVERS: _people_move(system), _OTHER_SPECIES: bool(infection.other_species)}
    return replace(spread, notes=tuple(note for note, applies in notes.items() if applies))


def _runs(
    fitted: ParameterDraws, system: System, latent_paths: LatentPaths | None
) -> tuple[System, Quadrature, Callable[[_Work, int], Iterator[tuple[Floats, ...]]]]:
    """The system that the paths are of, their times, and a function that maps over a number of draws."""
    model, latent = system.model, fitted.latent
    end = max(each.end for each in model.streams)
    if latent:
        steps = system.stops[system.stops < end + 1e-9]
        paths = None if np.isin(np.round(steps, 7), np.round(latent.times, 7)).all() else latent_paths
        rule = _at_steps(steps if paths else latent.times[latent.times < end + 1e-9], model.solver)
        rows = [*map(latent.rows.index, rows_of(system))]

        def over_latent(work: _Work, count: int) -> Iterator[tuple[Floats, ...]]:
            chosen = evenly(len(latent.draws), count)
            shares = min(int(len(chosen) * len(rule.times) * len(rows) * system.size / _PATH_FLOATS) + 1, len(chosen))
            for own in np.array_split(chosen, shares):
                draws, stops = latent.draws[own], np.arange(len(rule.times))
                yield work(
                    fitted.vectors[draws], paths(draws, stops) if paths else latent.values[own][:, stops][:, :, rows]
                )

        return system, rule, over_latent
    if system.stepwise:
        rule = _at_steps(system.observing((), [end]).stops, model.solver)
    else:
        step = 2.0 if end * system.size > _MOST_CELLS else 1.0 if end > 30 else 0.25
        rule = _gauss_legendre(system.observing((), np.append(np.arange(0, end, step), end)).stops)
    system = system.observing((), rule.times)

    def over_solved(work: _Work, count: int) -> Iterator[tuple[Floats, ...]]:
        def of_valid(chunk: Chunk) -> tuple[Floats, ...]:
            assert chunk.paths is not None
            kept = slice(None) if chunk.valid.all() else chunk.valid
            return work(chunk.vectors[kept], chunk.paths[kept]) if chunk.valid.any() else ()

        generator, stops = np.random.default_rng([fitted.seed, 4]), index_of(system.stops, rule.times)
        count = min(count, len(fitted.vectors))
        return filter(None, by_chunks(of_valid, fitted, [system], count, generator, stops, fewest=1))

    return system, rule, over_solved


def _at_steps(times: Floats, solver: Solver) -> Quadrature:
    """A step's rates are those at its start. Gillespie's may be 0 then and not later, and the end stands in."""
    every = np.arange(len(times))
    if solver.event_driven:
        return Quadrature(times, every, np.column_stack([every[:-1], every[1:]]), (1.0, 1e-12))
    return Quadrature(times, every, every[:-1, None], (1.0,))


def _gauss_legendre(ends: Floats) -> Quadrature:
    """Of fourth order. Its nodes lie inside the intervals, so that none falls on a jump."""
    nodes = ends[:-1, None] + np.diff(ends)[:, None] * _GAUSS
    times = np.round(np.append(np.column_stack([ends[:-1], nodes]), ends[-1]), 9)
    every = np.arange(len(times))
    return Quadrature(times, every[::3], every[:-1].reshape(-1, 3)[:, 1:], (1.0, 1.0))


def _first_reached(times: Floats, so_far: Floats, threshold: Floats) -> Floats:
    """(draw, patch) from (draw, time, patch), by linear interpolation. Infinite if it never is."""
    reached = so_far >= threshold[:, None] * (1 - 1e-12)
    after = np.maximum(reached.argmax(axis=1), 1)
    low, high = (np.take_along_axis(so_far, each[:, None], axis=1)[:, 0] for each in (after - 1, after))
    with np.errstate(all="ignore"):
        found = times[after - 1] + (times[after] - times[after - 1]) * (threshold - low) / (high - low)
    return np.where(reached.any(axis=1), found, np.inf)


def _summarised(chunks: list[tuple[Floats, ...]], pairs: Integers) -> Spread:
    if not chunks:
        remedy = "Look for a rate that turns negative, or a flow that empties its source."
        raise InputError("spread", "no draw can be solved over the fitted range.", remedy)
    arrival, infections, *attributed = map(np.concatenate, zip(*chunks, strict=True))
    arrival, count = quantiles_of([arrival], SPREAD_LEVELS), arrival.shape[1]
    shares, by_pair = np.full(arrival.shape, np.nan), np.zeros((len(SPREAD_LEVELS), 0))
    if attributed:
        some = (infected := infections > 0).any(axis=0)
        share = np.divide(attributed[1], infections, np.full(infections.shape, np.nan), where=infected).clip(0, 1)
        shares[:, some] = np.nanquantile(share[:, some], SPREAD_LEVELS, axis=0, method="inverted_cdf")
        by_pair = quantiles_of([attributed[0]], SPREAD_LEVELS)
    order = np.lexsort((-by_pair[2], -by_pair[1], pairs // count))
    targets = pairs[order] // count
    order = order[(np.arange(len(order)) - np.searchsorted(targets, targets) < MOST_SOURCES) & (by_pair[2, order] > 0)]
    arrival = np.where(np.isfinite(arrival), arrival, np.nan)
    return Spread(arrival, shares, pairs[order] // count, pairs[order] % count, by_pair[:, order])
