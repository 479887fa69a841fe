"""A config that has been read and checked, and what can be done with it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from patchsim_bayes.engines.interface import Tolerance
from patchsim_bayes.errors import InputError, counted, listed, quoted
from patchsim_bayes.inputs.config.overrides import OVERRIDE
from patchsim_bayes.inputs.config.setting import Setting, arguments
from patchsim_bayes.inputs.options.inference import MAX_SEED, Inference, seed_or_random
from patchsim_bayes.inputs.project import Config, Project, read_project
from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.messages import Stopwatch, logger
from patchsim_bayes.model.distributions.priors import written_prior
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.model.expressions.printing import written
from patchsim_bayes.model.spec.model import whole_of
from patchsim_bayes.outputs.report.description.diagram import diagram_of
from patchsim_bayes.outputs.report.description.explanation import sections_of
from patchsim_bayes.outputs.report.markup import card
from patchsim_bayes.outputs.tables import tidy
from patchsim_bayes.results.trajectory import Trajectory
from patchsim_bayes.simulation import runs
from patchsim_bayes.simulation.given_values import is_tensor

if TYPE_CHECKING:
    from patchsim_bayes.results.calibration import Calibration
    from patchsim_bayes.results.maximum import Maximum, Profile
    from patchsim_bayes.results.prior_predictive import PriorPredictive
    from patchsim_bayes.results.result import Result
    from patchsim_bayes.results.scores import Backtest
    from patchsim_bayes.results.sensitivity import Sensitivity

_PYRO_TOLERANCE = Tolerance(1e-4, 1e-7, 500)


def load(config: Config) -> Study:
    """Reads a config and its tables, and returns the checked `Study`.

    :param config: A YAML file, or a dict of the same keys in which DataFrames may stand for files.
    :raises InputError: If the config or a table is at fault.

    >>> pb.load("configs/boarding-school.yaml")
    <Study "Influenza in a boarding school, 1978": S, I, R in 1 patch>
    """
    return Study(read_project(config))


class Study:
    """A model with its priors and data. `load` makes it.

    >>> study = pb.load("configs/boarding-school.yaml")
    """

    def __init__(self, project: Project) -> None:
        self._project, self._model = project, project.model
        project.notices.announce()

    def data(self) -> pd.DataFrame:
        """Returns the observations as they were read, with a row for each value that is not missing.

        :raises InputError: If the config has no Observations.

        >>> len(study.data())
        14
        """
        self._project.require_observations()
        return tidy.observation_table(self._project.reports)

    def simulate(
        self,
        times: ArrayLike | None = None,
        *,
        replicates: int | None = None,
        seed: int | None = None,
        **parameters: Any,
    ) -> Trajectory:
        """Runs the model at `Parameters`, and returns a `Trajectory`. With a tensor it is differentiable.

        :param times: The days to report. By default they are those of the config's `TMax`.
        :param replicates: The length of a first axis of independent runs.
        :param seed: Makes a stochastic run repeatable.
        :param parameters: Numbers, arrays of draws or tensors, in place of the config's values.
        :raises InputError: If a name or a shape is wrong, or a single run has no valid solution.

        >>> study.simulate(range(15), beta=[1.5, 2.0], gamma=0.5)["I"].shape
        (2, 15, 1)
        """
        model, days = self._model, self._times(times)
        counts = arguments(replicates=replicates, seed=seed).fields(("replicates", "seed"))
        whole = {key: each.whole(key == "replicates", MAX_SEED) for key, each in counts.items()}
        own_seed = None if any(map(is_tensor, parameters.values())) else self._project.inference.seed
        values, solved = runs.simulate(model, days, parameters, whole.get("replicates"), whole.get("seed", own_seed))
        if model.stages:
            sums = np.equal.outer(model.named_variables, [*map(whole_of, model.variables)]).astype(float)
            values = (values.new_tensor(sums) if is_tensor(values) else sums) @ values
        values = values.reshape(*values.shape[:-1], *model.strata.shape())
        return Trajectory(values, solved, days, model.named_variables, model.strata, model.start)

    def loglik(self, *, particles: int | None = None, seed: int | None = None) -> float:
        """Returns the normalised log-likelihood at `Parameters`, by a particle filter if the model is stochastic.

        :param particles: The size of that filter.
        :param seed: Makes its estimate repeatable.
        :raises InputError: If a parameter has no value, or an observation is impossible.

        >>> pb.load("configs/vaccination.yaml").loglik() < 0
        True
        """
        self._project.require_observations()
        options = self._project.inference.changed_by(arguments(particles=particles, seed=seed))
        return runs.log_likelihood(self._model, options)

    def pyro_model(self, device: Any = None, *, relaxed: bool = True) -> Callable[[], dict[str, Any]]:
        """Returns a plain Pyro model of the priors, dynamics and observations, which takes no arguments.

        :param device: The torch device to compute on.
        :param relaxed: Whether binomial steps are smooth functions of normal noise, rather than Binomial sample sites.
        :raises InputError: If the solver is `gillespie`, or a relaxed model has no gradient.

        >>> study.pyro_model()()["in_bed"].shape
        torch.Size([14])
        """
        system = self._fitted_system(Inference(method="nuts" if relaxed else None, engine="torch"))
        system = self._with_history(system, self._project.inference)
        from patchsim_bayes.engines.torch.pyro_model import PyroModel

        return PyroModel(system.relaxed if relaxed else system, _PYRO_TOLERANCE, device)

    def prior_predictive(self, *, draws: int = 1000, seed: int | None = None) -> PriorPredictive:
        """Returns a `PriorPredictive`: what the priors alone predict, held against the data. It fits nothing.

        :param draws: The number of draws from the priors.
        :param seed: Makes them repeatable.
        :raises InputError: If there are no Observations, or no draw has a valid solution.

        >>> study.prior_predictive(draws=200, seed=1).warnings
        []
        """
        from patchsim_bayes.forecasting.reports.predictive import predict_from_priors
        from patchsim_bayes.results.prior_predictive import PriorPredictive

        observed = self.data()
        options = self._project.inference.changed_by(arguments(draws=draws, seed=seed))
        seed = seed_or_random(options.seed)
        system = self._with_history(self._fitted_system(options), replace(self._project.inference, seed=seed))
        found = PriorPredictive(
            self._project.title, predict_from_priors(system, options.kept_draws, seed), observed, seed
        )
        for warning in found.warnings:
            logger.warning(warning)
        return found

    def fit(
        self,
        method: str | None = None,
        *,
        engine: str | None = None,
        sampler: str | None = None,
        chains: int | None = None,
        warmup: int | None = None,
        draws: int | None = None,
        seed: int | None = None,
        particles: int | None = None,
        filter: str | None = None,
        max_minutes: float | None = None,
    ) -> Result:
        """Fits and forecasts, and returns a `Result`. Each argument replaces its key under `Inference`.

        :param method: `nuts`, `svi`, `laplace`, `pmmh`, `smc` or `abc`. By default one is chosen to suit the model.
        :param engine: `compiled` or `torch`.
        :param sampler: Whose NUTS runs: `nutpie` or `pyro`.
        :param chains: The number of chains.
        :param warmup: The draws that each chain spends on tuning.
        :param draws: The draws that each chain keeps. Without it, costly NUTS chains stop once the checks pass.
        :param seed: Makes the fit repeatable.
        :param particles: The size of a stochastic model's particle filter.
        :param filter: Its kind: `plain` or `block`.
        :param max_minutes: Ends the fit after this long with the best draws so far, and flags them.
        :raises InputError: If the method cannot fit the model, or the data are impossible under it.

        >>> study.fit(seed=1).converged
        True
        """
        sizes = {"chains": chains, "warmup": warmup, "draws": draws, "particles": particles, "max_minutes": max_minutes}
        given = arguments(method=method, engine=engine, sampler=sampler, filter=filter, seed=seed, **sizes)
        options = self._project.inference.changed_by(given)
        options = replace(options, seed=seed_or_random(options.seed))
        self._project.require_observations()
        self._fitted_system(options)
        watch = Stopwatch()
        with watch.timing("imports"):
            from patchsim_bayes.workflows.fitting import fit_result
        return fit_result(self._project, options, watch)

    def backtest(
        self,
        folder: str | PathLike[str] | None = None,
        *,
        origins: Iterable[Any] | None = None,
        scheduler: str | None = None,
        seed: int | None = None,
    ) -> Backtest:
        """Forecasts from past origins with what was known then, and returns a `Backtest` with the scores.

        :param folder: Where to write the results. A run that was stopped goes on from it.
        :param origins: Dates or times, in place of the config's `Backtest`.
        :param scheduler: The address of a Dask scheduler. Without it the fits run on this machine's cores.
        :param seed: Makes the fits repeatable.
        :raises InputError: If there is no origin or horizon, or the folder or scheduler cannot be used.

        >>> study.backtest(origins=["1978-01-31"], seed=1)
        <Backtest of 1 origins: 1 ok>
        """
        from patchsim_bayes.workflows.evaluation.backtest import run_backtest

        project = self._project
        project.require_observations()
        listed_origins = origins if origins is None or isinstance(origins, str) else list(origins)
        given = arguments(origins=listed_origins, seed=seed).fields(("origins", "seed"))
        options = project.inference.changed_by(arguments(seed=seed))
        self._fitted_system(options)
        return run_backtest(project, options, given.get("origins"), _path(folder), scheduler)

    def sbc(
        self,
        folder: str | PathLike[str] | None = None,
        *,
        replicates: int = 100,
        simulate_with: Study | None = None,
        scheduler: str | None = None,
        seed: int | None = None,
    ) -> Calibration:
        """Fits data drawn from the priors, and returns their simulation-based `Calibration`.

        :param folder: Where to write the results. A run that was stopped goes on from it.
        :param replicates: The number of data sets, each at the places and times of the real one.
        :param simulate_with: Another study to draw them from.
        :param scheduler: The address of a Dask scheduler. Without it the fits run on this machine's cores.
        :param seed: Makes the run repeatable.
        :raises InputError: If the studies do not match, or the folder or scheduler cannot be used.

        >>> len(study.sbc(replicates=1, seed=1).replicates)
        1
        """
        from patchsim_bayes.workflows.evaluation.sbc import run_sbc

        if not isinstance(source := simulate_with or self, Study):
            raise InputError("sbc", "`simulate_with` is not a study.", "Give it as pb.load(config).")
        for each in (self, source):
            each._project.require_observations()
        count = arguments(replicates=replicates).entries()["replicates"].whole(1, 10**4)
        options = self._project.inference.changed_by(arguments(seed=seed))
        self._fitted_system(options)
        return run_sbc(self._project, source._project, options, count, _path(folder), scheduler)

    def maximize(
        self,
        folder: str | PathLike[str] | None = None,
        *,
        starts: int | None = None,
        resume: bool = False,
        scheduler: str | None = None,
        seed: int | None = None,
    ) -> Maximum:
        """Returns the `Maximum` of the likelihood. The priors give only the ranges and the starting points.

        :param folder: Where to write the results, and each start as it ends.
        :param starts: The number of searches. By default it suits the model's size.
        :param resume: Whether to keep what a run that was stopped left in that folder.
        :param scheduler: The address of a Dask scheduler. Without it the searches run on this machine's cores.
        :param seed: Makes the search repeatable.
        :raises InputError: If a prior is a walk or a hierarchy, or the data are impossible.

        >>> study.maximize(seed=1).problems
        []
        """
        from patchsim_bayes.workflows.likelihood.maximization import run_maximize

        return run_maximize(self._project, *self._searching(starts, seed), _path(folder), resume, scheduler)

    def profile(
        self,
        names: str | Iterable[str],
        folder: str | PathLike[str] | None = None,
        *,
        starts: int | None = None,
        resume: bool = False,
        scheduler: str | None = None,
        seed: int | None = None,
    ) -> Profile:
        """Returns the `Profile` likelihood of some parameters, with their 95% confidence intervals.

        :param names: Fitted names, or single values such as `beta[North]`.
        :param folder: Where to write the results, and each point as it ends.
        :param starts: The number of searches for the maximum.
        :param resume: Whether to keep what `maximize`, or a profile that was stopped, left in that folder.
        :param scheduler: The address of a Dask scheduler. Without it the searches run on this machine's cores.
        :param seed: Makes the profile repeatable.
        :raises InputError: If a name is not fitted, or `maximize` would refuse the model.

        >>> list(study.profile("beta", seed=1).intervals)
        ['parameter', 'estimate', 'lower', 'upper']
        """
        from patchsim_bayes.workflows.likelihood.profiles import run_profile

        wanted, (options, count) = (
            [names] if isinstance(names, str) else [*map(str, names)],
            self._searching(starts, seed),
        )
        return run_profile(self._project, options, wanted, count, _path(folder), resume, scheduler)

    def _searching(self, starts: int | None, seed: int | None) -> tuple[Inference, int | None]:
        self._project.require_observations()
        self._project.notices.announce()
        count = None if starts is None else arguments(starts=starts).entries()["starts"].whole(2, 10**4)
        return self._project.inference.changed_by(arguments(seed=seed)), count

    def sensitivity(
        self,
        folder: str | PathLike[str] | None = None,
        *,
        outputs: Mapping[str, str] | None = None,
        samples: int | None = None,
        resume: bool = False,
        scheduler: str | None = None,
        seed: int | None = None,
    ) -> Sensitivity:
        """Returns the `Sensitivity` of the model's outputs to its priors, as Sobol indices.

        :param folder: Where to write the results, and each part of the runs as it ends.
        :param outputs: Expressions such as `peak(I)` by name, in place of those under `Sensitivity`.
        :param samples: A power of 2. The model is run that many times for each parameter, and twice more.
        :param resume: Whether to keep what a run that was stopped left in that folder.
        :param scheduler: The address of a Dask scheduler. Without it the runs use this machine's cores.
        :param seed: Makes the indices repeatable.
        :raises InputError: If the priors are not independent, or the model has no solution at some of their values.

        >>> len(study.sensitivity(outputs={"when": "peak_time(I)"}, samples=256, seed=1).notes) < 2
        True
        """
        from patchsim_bayes.workflows.sensitivity import run_sensitivity

        own = Inference().changed_by(arguments(seed=seed)).seed
        return run_sensitivity(self._project, own, outputs, samples, _path(folder), resume, scheduler)

    def __repr__(self) -> str:
        model = self._model
        shape = (
            f"{listed(model.named_compartments or model.variables)} in "
            f"{counted(len(model.strata.patches), 'patch', 'patches')}"
        )
        return f"<Study {quoted(self._project.title)}: {shape}>"

    def _repr_html_(self) -> str:
        project, fitted = self._project, self._model
        with suppress(InputError):  # a model that cannot take the default priors can still be shown
            fitted = project.fitted_system.model if fitted.streams else fitted
        sections = sections_of(project.system, fitted, project.notices.notes)
        sections |= {"Warnings": project.notices.warnings} if project.notices.warnings else {}
        return card(project.title, sections.pop("Model"), sections=sections, diagram=diagram_of(self._model))

    def _fitted_system(self, options: Inference) -> System:
        system = self._project.checked_system(options)
        model = system.model
        for text, setting in self._project.expanded.get("Parameters", Setting(None, "")).entries().items():
            is_replaced = text in model.priors or model.parameters.get(text) is not self._model.parameters[text]
            if setting.source == OVERRIDE and is_replaced:
                remedy = f"To fix it, leave it out of Priors, as by --set Priors.{text}="
                self._project.notices.warn(f"{setting.place} has no effect on a fit, where {text} is fitted. {remedy}")
        self._project.notices.announce()
        own = self._project.expanded["Priors"].entries() if "Priors" in self._project.config else {}
        lines = [f"  {text} ~ {written_prior(prior)}" for text, prior in model.priors.items() if text not in own]
        if not own:
            lines += [f"  {text} = {written(model.parameters[text])}" for text in ("gamma", "beta")]
            lines.append("  R0 is the model's own, at t = 0.")
        if lines:
            logger.info("\n".join(["Default priors (name them under Priors to choose your own):", *lines]))
        return system

    def _with_history(self, system: System, options: Inference) -> System:
        if not self._project.history:
            return system
        from patchsim_bayes.workflows.history import with_history

        project = with_history(self._project, replace(options, seed=seed_or_random(options.seed)))
        project.notices.announce(*(each.text for each in (project.learnt.problems if project.learnt else ())))
        return project.fitted_system

    def _times(self, times: ArrayLike | None) -> Floats:
        if times is None:
            return self._project.reported_times()
        days = np.atleast_1d(np.asarray(times, dtype=float))
        if days.ndim > 1 or not len(days) or not ((days >= 0) & (days <= MAX_DAYS)).all():
            raise InputError("simulate", "the times are not a list of days.", f"Each must be from 0 to {MAX_DAYS}.")
        return days


def _path(folder: str | PathLike[str] | None) -> Path | None:
    return None if folder is None else Path(folder)
