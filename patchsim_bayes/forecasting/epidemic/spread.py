"""When the epidemic reached each patch, and where its infections came from, over the fitted range."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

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
from patchsim_bayes.model.reproduction.infection import Infection, find_infection, first_species_size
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
    model = system.model
    if len(model.strata.patches) < 2:
        return False
    if model.network is not None or _people_move(system):
        return True
    products = (product for product in nodes_of("couple", *system.change) if product.varies & Varies.STATE)
    return any(joins_patches(product.payload, model.strata) for product in products)


def _people_move(system: System) -> bool:
    model = system.model
    arrivals = (move.arrivals(flow, whole=False) for move, flow in system.moving.items() if not move.local)
    if any(arrival.op == "couple" and joins_patches(arrival.payload, model.strata) for arrival in arrivals):
        return True
    return any(isinstance(event, Transfer) and _between_patches(event, system) for event in model.events)


def _between_patches(transfer: Transfer, system: System) -> bool:
    patch = system.model.strata.unit_of(Varies.PATCH)
    crosses = (transfer.ends >= 0) & (patch[transfer.origins] != patch[transfer.ends])
    return bool(transfer.members) and bool(crosses.any())


def spread_of(fitted: ParameterDraws, latent_paths: LatentPaths | None = None) -> Spread:
    """While a stochastic fit is at hand, `latent_paths` gives the steps between those that its result keeps."""
    model, infection = fitted.system.model, find_infection(fitted.system)
    _refuse_without_spread(fitted, infection)
    tracked = tracking(fitted.system, infection)
    system, rule, over_draws = _latent_runs(fitted, tracked, latent_paths) if fitted.latent else _runs(fitted, tracked)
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
        chunks = list(over_draws(lambda *run: (*arrivals(*run), *sources(*run)), draws))
    except Unattributable as reason:
        warning = f"spread.csv gives arrival times but no sources, because {reason}."
        return replace(_summarised(list(over_draws(arrivals, draws)), np.zeros(0, np.intp)), warnings=(warning,))
    is_rough = model.solver.event_driven and sources.crosses and sources.has_local_term
    spread = replace(_summarised(chunks, sources.pairs), warnings=(_WITHIN_A_STEP,) if is_rough else ())
    notes = {_MOVERS: _people_move(system), _OTHER_SPECIES: bool(infection.other_species)}
    return replace(spread, notes=tuple(note for note, applies in notes.items() if applies))


def _refuse_without_spread(fitted: ParameterDraws, infection: Infection) -> None:
    if not is_coupled(fitted.system):
        remedy = "Spread needs several patches, with a NetworkFile, a Coupling or Movements."
        raise InputError("spread", "nothing joins this model's patches to each other.", remedy)
    if not infection.transitions:
        remedy = "An infection is a transition, such as S -> I, whose rate rises with the infectious."
        raise InputError("spread", "no transition is an infection.", remedy)
    if fitted.latent and not fitted.latent.holds(infection.moves):
        raise InputError("spread", "the latent paths of this result hold no infections.", "Fit again.")


class _Runs(NamedTuple):
    system: System  # that the paths are of
    rule: Quadrature
    over_draws: Callable[[_Work, int], Iterator[tuple[Floats, ...]]]  # maps over so many draws


def _latent_runs(fitted: ParameterDraws, system: System, latent_paths: LatentPaths | None) -> _Runs:
    latent = fitted.latent
    assert latent is not None
    end = max(stream.end for stream in system.model.streams)
    steps = system.stops[system.stops < end + 1e-9]
    keeps_every_step = np.isin(np.round(steps, 7), np.round(latent.times, 7)).all()
    redrawn = None if keeps_every_step else latent_paths
    rule = _at_steps(steps if redrawn else latent.times[latent.times < end + 1e-9], system.model.solver)
    rows = [latent.rows.index(row) for row in rows_of(system)]
    stops = np.arange(len(rule.times))

    def over_latent(work: _Work, count: int) -> Iterator[tuple[Floats, ...]]:
        chosen = evenly(len(latent.draws), count)
        floats = len(chosen) * len(stops) * len(rows) * system.size
        for share in np.array_split(chosen, min(int(floats / _PATH_FLOATS) + 1, len(chosen))):
            draws = latent.draws[share]
            paths = redrawn(draws, stops) if redrawn else latent.values[share][:, stops][:, :, rows]
            yield work(fitted.vectors[draws], paths)

    return _Runs(system, rule, over_latent)


def _days_apart(end: float, strata: int) -> float:
    """The length of an ODE's intervals."""
    if end * strata > _MOST_CELLS:
        return 2.0
    return 1.0 if end > 30 else 0.25


def _runs(fitted: ParameterDraws, system: System) -> _Runs:
    model = system.model
    end = max(stream.end for stream in model.streams)
    if system.stepwise:
        rule = _at_steps(system.observing((), [end]).stops, model.solver)
    else:
        step = _days_apart(end, system.size)
        rule = _gauss_legendre(system.observing((), np.append(np.arange(0, end, step), end)).stops)
    system = system.observing((), rule.times)

    def over_solved(work: _Work, count: int) -> Iterator[tuple[Floats, ...]]:
        def of_valid(chunk: Chunk) -> tuple[Floats, ...]:
            assert chunk.paths is not None
            kept = slice(None) if chunk.valid.all() else chunk.valid
            return work(chunk.vectors[kept], chunk.paths[kept]) if chunk.valid.any() else ()

        generator = np.random.default_rng([fitted.seed, 4])
        stops = index_of(system.stops, rule.times)
        count = min(count, len(fitted.vectors))
        return filter(None, by_chunks(of_valid, fitted, [system], count, generator, stops, fewest=1))

    return _Runs(system, rule, over_solved)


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
    low, high = (np.take_along_axis(so_far, index[:, None], axis=1)[:, 0] for index in (after - 1, after))
    with np.errstate(all="ignore"):
        crossings = times[after - 1] + (times[after] - times[after - 1]) * (threshold - low) / (high - low)
    return np.where(reached.any(axis=1), crossings, np.inf)


def _summarised(chunks: list[tuple[Floats, ...]], pairs: Integers) -> Spread:
    if not chunks:
        remedy = "Look for a rate that turns negative, or a flow that empties its source."
        raise InputError("spread", "no draw can be solved over the fitted range.", remedy)
    arrival, infections, *attributed = map(np.concatenate, zip(*chunks, strict=True))
    count = arrival.shape[1]
    arrival = quantiles_of([arrival], SPREAD_LEVELS)
    shares = np.full(arrival.shape, np.nan)
    by_pair = np.zeros((len(SPREAD_LEVELS), 0))
    if attributed:
        pair_infections, imported = attributed
        is_infected = infections > 0
        ever = is_infected.any(axis=0)
        share = np.divide(imported, infections, np.full(infections.shape, np.nan), where=is_infected).clip(0, 1)
        shares[:, ever] = np.nanquantile(share[:, ever], SPREAD_LEVELS, axis=0, method="inverted_cdf")
        by_pair = quantiles_of([pair_infections], SPREAD_LEVELS)
    _, medians, uppers = by_pair
    order = np.lexsort((-uppers, -medians, pairs // count))
    targets = pairs[order] // count
    rank = np.arange(len(order)) - np.searchsorted(targets, targets)  # among the sources of its target
    order = order[(rank < MOST_SOURCES) & (uppers[order] > 0)]
    arrival = np.where(np.isfinite(arrival), arrival, np.nan)
    return Spread(arrival, shares, pairs[order] // count, pairs[order] % count, by_pair[:, order])
