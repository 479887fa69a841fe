"""Summaries of the epidemic behind the data: its effective reproduction number, new infections and attack rate."""

from dataclasses import dataclass, replace

import numpy as np

from patchsim_bayes.forecasting.draws.trajectories import Chunk, ParameterDraws, by_chunks
from patchsim_bayes.forecasting.reports.series import quantiles_of
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.equations.timeline import index_of
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import HELD_TIME, TIME, Floats, state
from patchsim_bayes.model.reproduction.infection import Infection, find_infection, first_species_size
from patchsim_bayes.model.reproduction.linearisation import Unattributable
from patchsim_bayes.model.reproduction.rt import EffectiveReproduction, Given
from patchsim_bayes.model.spec.model import Model

QUANTITIES = ("Rt", "infections", "attack_rate")
SUMMARY_LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
_MOST_CELLS = 1e5  # times by strata, beyond which the summaries are weekly
_MOST_DRAWS, _FEWEST_DRAWS, _FLOATS = 1000, 200, 2e6
_NOT_BEGUN = -np.inf  # in place of Rt before the onset
_ENDLESS = (
    "epidemic.csv leaves Rt empty where it has no finite value: where the infected never leave, where infection goes "
    "on in another species or the environment by itself, or where nobody is infected under a rate such as I ** 0.9."
)


@dataclass(frozen=True)
class EpidemicSummaries:
    times: Floats
    dated: bool
    values: Floats  # (level, quantity, time, patch), and after several patches their total
    warnings: tuple[str, ...] = ()  # on what is left out


def tracking(system: System, infection: Infection) -> System:
    return replace(system, tracked=infection.moves)


def summary_times(model: Model, horizon: float) -> Floats:
    """Days, or as near as the solver's steps allow; in a large model, weeks. They go one step beyond the horizon."""
    last = max(stream.times[-1] for stream in model.streams)
    cells = last * model.strata.size
    step = 1.0 if cells <= _MOST_CELLS else 7.0 * np.ceil(cells / _MOST_CELLS / 7)
    if model.solver.stepwise:
        step = model.time_step * np.ceil(step / model.time_step - 1e-9)
    return np.round(step * np.arange(int((last + horizon) / step + 1e-9) + 2), 9)


def epidemic_summaries(fitted: ParameterDraws, horizon: float) -> EpidemicSummaries | None:
    """None if no transition is an infection, or if no draw can be solved."""
    model = fitted.system.model
    infection = find_infection(fitted.system)
    times = summary_times(model, horizon)
    system = tracking(fitted.system, infection).observing((), times)
    if not system.tracked or (fitted.latent and not fitted.latent.holds(system.tracked)):
        return None
    dated = model.start is not None and all(stream.dated for stream in model.streams) and not (times % 1).any()
    quantities = _Quantities(system, infection, times, dated)
    affordable = _FLOATS / (len(times) * len(model.strata.patches))
    count = min(len(fitted.vectors), int(np.clip(affordable, _FEWEST_DRAWS, _MOST_DRAWS)))
    generator = np.random.default_rng([fitted.seed, 2])
    chunks = list(by_chunks(quantities, fitted, [system], count, generator, index_of(system.stops, times)))
    if not sum(map(len, chunks)):
        return None
    values = quantiles_of(chunks, SUMMARY_LEVELS)
    if system.resolver.onset is not None:
        values[:, 0] = _once_begun(np.concatenate([chunk[:, 0] for chunk in chunks]))
    warnings = (quantities.why_no_rt,) if quantities.lacks_rt else ()
    return EpidemicSummaries(times[:-1], dated, values, warnings)


class _Quantities:
    """Called with a chunk, it gives (valid draw, quantity, time, patch) for all of the times but the last."""

    def __init__(self, system: System, infection: Infection, times: Floats, dated: bool) -> None:
        self._system = system
        self._times = times[:-1, None]
        self._hosts = first_species_size(system, infection)
        self._dated = dated
        self.lacks_rt = False  # whether any chunk so far has had an empty Rt for the whole population
        self.why_no_rt = _ENDLESS
        self._reproduction = None
        try:
            self._reproduction = EffectiveReproduction(system, infection)
        except Unattributable as reason:
            self.why_no_rt = f"epidemic.csv gives no Rt, because {reason}."

    def __call__(self, chunk: Chunk) -> Floats:
        assert chunk.paths is not None
        system = self._system
        variables = len(system.model.variables)
        paths = chunk.paths[chunk.valid]
        given = system.layout.given(chunk.vectors[chunk.valid, None])
        given |= {TIME: self._times, HELD_TIME: self._times + (0 if system.stepwise else 1e-8)}
        given |= {state(row): paths[:, :-1, row] for row in range(variables)}
        so_far = self._by_patch(paths[:, :, variables:].sum(axis=2))
        new = np.diff(so_far, axis=1) if self._dated else np.diff(so_far[:, :-1], axis=1, prepend=0)
        with np.errstate(all="ignore"):
            people = self._by_patch(value_of(self._hosts, given) * np.ones(system.size))
            return np.stack([self._rt(given, new.shape), new, so_far[:, :-1] / people], axis=1)

    def _rt(self, given: Given, shape: tuple[int, ...]) -> Floats:
        rt = self._reproduction.mean(given, self._by_patch) if self._reproduction else np.full(shape, np.nan)
        if np.isnan(rt[..., -1]).any():
            self.lacks_rt = True
        onset = self._system.resolver.onset
        if onset is None:
            return rt
        is_early = self._times < np.atleast_1d(value_of(onset, given))[..., :1] - 1e-9
        return np.where(is_early, _NOT_BEGUN, rt)

    def _by_patch(self, values: Floats) -> Floats:
        """From each stratum to each patch, and after several patches their total."""
        patches = len(self._system.model.strata.patches)
        sums = values.reshape(*values.shape[:-1], patches, -1).sum(axis=-1)
        return np.concatenate([sums, sums.sum(axis=-1, keepdims=True)], axis=-1) if patches > 1 else sums


def _once_begun(rt: Floats) -> Floats:
    """The quantiles of the draws which have begun, once most have."""
    waiting = (rt == _NOT_BEGUN).sum(axis=0)
    levels = SUMMARY_LEVELS.reshape(-1, *[1] * waiting.ndim)
    ranks = waiting + np.ceil(levels * (len(rt) - waiting) - 1e-9).astype(int) - 1
    return np.where(waiting < len(rt) / 2, np.take_along_axis(np.sort(rt, axis=0), ranks, axis=0), np.nan)
