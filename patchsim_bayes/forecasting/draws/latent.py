"""A stochastic fit's latent paths, and their continuation beyond the last observation."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from patchsim_bayes.engines.factory import make_filters
from patchsim_bayes.forecasting.draws.horizon import system_ahead
from patchsim_bayes.inference.sampling.resampling import evenly
from patchsim_bayes.model.equations.readout import stops_read
from patchsim_bayes.model.equations.resolver import Integrand
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.equations.timeline import index_of
from patchsim_bayes.model.expressions.graph import Floats, Integers

_MOST_PATHS, _FEWEST_PATHS, _PATH_FLOATS = 1000, 400, 3e6


@dataclass(frozen=True, eq=False)
class Latent:
    """Posterior draws of the hidden epidemic, at the times that are read."""

    draws: Integers  # which of the parameter draws, counted through the chains in turn
    times: Floats
    rows: tuple[str, ...]  # the variables, then the running totals of flows
    values: Floats  # (path, time, row, stratum)

    def holds(self, moves: Iterable[tuple[str, str]]) -> bool:
        return all(_row_name(move) in self.rows for move in moves)


def _row_name(move: tuple[str, str] | Integrand) -> str:
    return f"integral for {move.label}" if isinstance(move, Integrand) else "total {} -> {}".format(*move)


def rows_of(system: System) -> tuple[str, ...]:
    return (*system.model.variables, *(_row_name(leaf.payload) for leaf in system.flows))


def latent_of(paths: Callable[[Integers, Integers], Floats], count: int, fitted: System, times: Floats) -> Latent:
    """Keeps the paths at `times`, and wherever any forecast reads them."""
    last = len(fitted.stops) - 1
    reach = max(stream.frequency.period + (stream.delay.lags if stream.delay else 0) for stream in fitted.model.streams)
    ahead = system_ahead(fitted, reach + 2)
    read = stops_read(ahead, index_of(ahead.stops, times))
    stops = np.union1d(read[read < last], [last])
    floats = len(stops) * len(rows_of(fitted)) * fitted.size
    draws = evenly(count, min(_MOST_PATHS, max(int(_PATH_FLOATS / floats), _FEWEST_PATHS)))
    return Latent(draws, fitted.stops[stops], rows_of(fitted), paths(draws, stops))


def from_the_start(system: System, also: Integers | None) -> Callable[..., tuple[Floats, Integers]]:
    """Like `continued`, for paths that have no past."""
    read = stops_read(system, also)
    simulator = make_filters(system)(1, kept_stops=read)
    return lambda _paths, vectors, seeds: (np.concatenate([*map(simulator.replicates, vectors, seeds)]), read)


def continued(system: System, latent: Latent, also: Integers | None) -> Callable[..., tuple[Floats, Integers]]:
    """A function that carries some of the paths on. It gives them with their stops: those read, and `also`."""
    known = index_of(system.stops, latent.times)
    read = stops_read(system, also)
    later = read[read > known[-1]]
    rows = [latent.rows.index(row) for row in rows_of(system)]
    count = len(system.initial)
    simulator = make_filters(system)(1, kept_stops=later) if len(later) else None

    def run(paths: Integers, vectors: Floats, seeds: list[int]) -> tuple[Floats, Integers]:
        past = latent.values[paths][:, :, rows]
        if simulator is None:
            return past, known
        starts = [(int(known[-1]), path[-1, :count]) for path in past]
        future = np.concatenate([*map(simulator.replicates, vectors, seeds, starts)])
        future[:, :, count:] += past[:, -1:, count:]
        return np.concatenate([past, future], axis=1), np.append(known, later)

    return run
