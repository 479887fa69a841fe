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
from patchsim_bayes.model.reproduction.rt import EffectiveReproduction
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
    last = max(each.times[-1] for each in model.streams)
    step = 1.0 if last * model.strata.size <= _MOST_CELLS else 7.0 * np.ceil(last * model.strata.size / _MOST_CELLS / 7)
    step = step if not model.solver.stepwise else model.time_step * np.ceil(step / model.time_step - 1e-9)
    return np.round(step * np.arange(int((last + horizon) / step + 1e-9) + 2), 9)


def epidemic_summaries(fitted: ParameterDraws, horizon: float) -> EpidemicSummaries | None:
    """None if no transition is an infection, or if no draw can be solved."""
    model, infection = fitted.system.model, find_infection(fitted.system)
    system = tracking(fitted.system, infection).observing((), times := summary_times(model, horizon))
    if not system.tracked or (fitted.latent and not fitted.latent.holds(system.tracked)):
        return None
    patches, offspring, why_no_rt = len(model.strata.patches), None, _ENDLESS
    try:
        offspring = EffectiveReproduction(system, infection)
    except Unattributable as reason:
        why_no_rt = f"epidemic.csv gives no Rt, because {reason}."
    count = min(len(fitted.vectors), int(np.clip(_FLOATS / (len(times) * patches), _FEWEST_DRAWS, _MOST_DRAWS)))
    dated = model.start is not None and all(each.dated for each in model.streams) and not (times % 1).any()
    now = {TIME: times[:-1, None], HELD_TIME: times[:-1, None] + (0 if system.stepwise else 1e-8)}

    def by_patch(values: Floats) -> Floats:
        own = values.reshape(*values.shape[:-1], patches, -1).sum(axis=-1)
        return np.concatenate([own, own.sum(axis=-1, keepdims=True)], axis=-1) if patches > 1 else own

    hosts, onset = first_species_size(system, infection), system.resolver.onset

    lacks_rt: list[bool] = []

    def quantities(chunk: Chunk) -> Floats:
        assert chunk.paths is not None
        paths = chunk.paths[chunk.valid]
        given = system.layout.given(chunk.vectors[chunk.valid, None]) | now
        given |= {state(row): paths[:, :-1, row] for row in range(len(model.variables))}
        so_far = by_patch(paths[:, :, len(model.variables) :].sum(axis=2))
        new = np.diff(so_far, axis=1) if dated else np.diff(so_far[:, :-1], axis=1, prepend=0)
        with np.errstate(all="ignore"):
            rt = offspring.mean(given, by_patch) if offspring else np.full(new.shape, np.nan)
            lacks_rt.append(bool(np.isnan(rt[..., -1]).any()))
            if onset is not None:
                is_early = times[:-1, None] < np.atleast_1d(value_of(onset, given))[..., :1] - 1e-9
                rt = np.where(is_early, _NOT_BEGUN, rt)
            people = by_patch(value_of(hosts, given) * np.ones(system.size))
            return np.stack([rt, new, so_far[:, :-1] / people], axis=1)

    generator = np.random.default_rng([fitted.seed, 2])
    kept = list(by_chunks(quantities, fitted, [system], count, generator, index_of(system.stops, times)))
    if not sum(map(len, kept)):
        return None
    values = quantiles_of(kept, SUMMARY_LEVELS)
    if onset is not None:
        values[:, 0] = _once_begun(np.concatenate([chunk[:, 0] for chunk in kept]))
    return EpidemicSummaries(times[:-1], dated, values, (why_no_rt,) if any(lacks_rt) else ())


def _once_begun(rt: Floats) -> Floats:
    """The quantiles of the draws which have begun, once most have."""
    waiting = (rt == _NOT_BEGUN).sum(axis=0)
    levels = SUMMARY_LEVELS.reshape(-1, *[1] * waiting.ndim)
    ranks = waiting + np.ceil(levels * (len(rt) - waiting) - 1e-9).astype(int) - 1
    return np.where(waiting < len(rt) / 2, np.take_along_axis(np.sort(rt, axis=0), ranks, axis=0), np.nan)
