"""A config that has been read and checked, and what can be done with it.

A method checks its arguments and hands over to `workflows`. It imports its job only then, to keep loading quick.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from numpy.typing import ArrayLike

from patchsim_bayes.engines.interface import Tolerance
from patchsim_bayes.errors import InputError, counted, listed, quoted
from patchsim_bayes.inputs.config.setting import arguments, given_arguments
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.inputs.project import Config, Project, read_project
from patchsim_bayes.outputs.report.description.diagram import diagram_of
from patchsim_bayes.outputs.report.description.explanation import sections_of
from patchsim_bayes.outputs.report.markup import card
from patchsim_bayes.outputs.tables import tidy
from patchsim_bayes.results.trajectory import Trajectory
from patchsim_bayes.simulation import runs
from patchsim_bayes.workflows.preparation import prepare_to_fit, system_as_fitted
from patchsim_bayes.workflows.simulation import run_simulation

if TYPE_CHECKING:
    from patchsim_bayes.results.backtest import Backtest
    from patchsim_bayes.results.maximum import Maximum, Profile
    from patchsim_bayes.results.prior_predictive import PriorPredictive
    from patchsim_bayes.results.result import Result
    from patchsim_bayes.results.sbc import SBC
    from patchsim_bayes.results.sensitivity import Sensitivity
    from patchsim_bayes.workflows.jobs.records import JobOptions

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
        self._project = project
        self._model = project.model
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
        return run_simulation(self._project, times, parameters, replicates, seed)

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
        prepare_to_fit(self._project, Inference(method="nuts" if relaxed else None, engine="torch"))
        system = system_as_fitted(self._project, self._project.inference)
        from patchsim_bayes.engines.torch.pyro_model import PyroModel

        return PyroModel(system.relaxed if relaxed else system, _PYRO_TOLERANCE, device)

    def prior_predictive(self, *, draws: int = 1000, seed: int | None = None) -> PriorPredictive:
        """Returns a `PriorPredictive`: what the priors alone predict, held against the data. It fits nothing.

        :param draws: The number of draws from the priors.
        :param seed: Makes them repeatable.
        :raises InputError: If there are no Observations, or no draw has a valid solution.

        >>> study.prior_predictive(draws=200, seed=1).problems
        []
        """
        from patchsim_bayes.workflows.evaluation.prior_check import run_prior_check

        self._project.require_observations()
        return run_prior_check(self._project, self._project.inference.changed_by(arguments(draws=draws, seed=seed)))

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
        folder: str | PathLike[str] | None = None,
        resume: bool = False,
    ) -> Result:
        """Fits and forecasts, and returns a `Result`. All but the last two arguments replace keys under `Inference`.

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
        :param folder: Where to write the result, and checkpoints on the way.
        :param resume: Whether to go on from what a run that was stopped left in that folder.
        :raises InputError: If the method cannot fit the model, the data are impossible, or the folder cannot be used.

        >>> study.fit(seed=1).converged
        True
        """
        from patchsim_bayes.workflows.fit_job import run_fit, run_fit_in

        given = arguments(
            method=method,
            engine=engine,
            sampler=sampler,
            filter=filter,
            chains=chains,
            warmup=warmup,
            draws=draws,
            particles=particles,
            max_minutes=max_minutes,
        )
        options = self._project.inference.changed_by(given)
        if folder is None:
            return run_fit(self._project, options, seed)
        return run_fit_in(Path(folder), self._project, options, seed, resume)

    def backtest(
        self,
        folder: str | PathLike[str] | None = None,
        *,
        origins: Iterable[Any] | None = None,
        scheduler: str | None = None,
        seed: int | None = None,
        resume: bool = True,
    ) -> Backtest:
        """Forecasts from past origins with what was known then, and returns a `Backtest` with the scores.

        :param folder: Where to write the results, and each fit's outcome as it ends.
        :param origins: Dates or times, in place of the config's `Backtest`.
        :param scheduler: The address of a Dask scheduler. Without it the fits run on this machine's cores.
        :param seed: Makes the fits repeatable.
        :param resume: Whether to go on from what an earlier run left in that folder.
        :raises InputError: If there is no origin or horizon, or the folder or scheduler cannot be used.

        >>> study.backtest(origins=["1978-01-31"], seed=1)
        <Backtest of 1 origins: 1 ok>
        """
        from patchsim_bayes.workflows.evaluation.backtest import run_backtest

        project = self._project
        project.require_observations()
        if origins is not None and not isinstance(origins, str):
            origins = list(origins)
        given_origins = given_arguments(origins=origins).get("origins")
        options = project.inference.changed_by(arguments(seed=seed))
        prepare_to_fit(project, options)
        return run_backtest(project, options, given_origins, _job_options(folder, resume, scheduler))

    def sbc(
        self,
        folder: str | PathLike[str] | None = None,
        *,
        replicates: int = 100,
        simulate_with: Study | None = None,
        scheduler: str | None = None,
        seed: int | None = None,
        resume: bool = True,
    ) -> SBC:
        """Fits data drawn from the priors, and returns the `SBC`: their simulation-based calibration.

        :param folder: Where to write the results, and each fit's outcome as it ends.
        :param replicates: The number of data sets, each at the places and times of the real one.
        :param simulate_with: Another study to draw them from.
        :param scheduler: The address of a Dask scheduler. Without it the fits run on this machine's cores.
        :param seed: Makes the run repeatable.
        :param resume: Whether to go on from what an earlier run left in that folder.
        :raises InputError: If the studies do not match, or the folder or scheduler cannot be used.

        >>> len(study.sbc(replicates=1, seed=1).replicates)
        1
        """
        from patchsim_bayes.workflows.evaluation.sbc import run_sbc

        source = simulate_with or self
        if not isinstance(source, Study):
            raise InputError("sbc", "`simulate_with` is not a study.", "Give it as pb.load(config).")
        self._project.require_observations()
        source._project.require_observations()
        count = arguments(replicates=replicates).entries()["replicates"].whole(1, 10**4)
        options = self._project.inference.changed_by(arguments(seed=seed))
        prepare_to_fit(self._project, options)
        return run_sbc(self._project, source._project, options, count, _job_options(folder, resume, scheduler))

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
        :param resume: Whether to go on from what an earlier run left in that folder.
        :param scheduler: The address of a Dask scheduler. Without it the searches run on this machine's cores.
        :param seed: Makes the search repeatable.
        :raises InputError: If a prior is a walk or a hierarchy, or the data are impossible.

        >>> study.maximize(seed=1).problems
        []
        """
        from patchsim_bayes.workflows.likelihood.maximization import run_maximize

        options, starts = self._search_options(starts, seed)
        return run_maximize(self._project, options, starts, _job_options(folder, resume, scheduler))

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
        :param resume: Whether to go on from what `maximize`, or an earlier profile, left in that folder.
        :param scheduler: The address of a Dask scheduler. Without it the searches run on this machine's cores.
        :param seed: Makes the profile repeatable.
        :raises InputError: If a name is not fitted, or `maximize` would refuse the model.

        >>> list(study.profile("beta", seed=1).intervals)
        ['parameter', 'estimate', 'lower', 'upper']
        """
        from patchsim_bayes.workflows.likelihood.profiles import run_profile

        wanted = [names] if isinstance(names, str) else [str(name) for name in names]
        options, starts = self._search_options(starts, seed)
        return run_profile(self._project, options, wanted, starts, _job_options(folder, resume, scheduler))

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
        :param resume: Whether to go on from what an earlier run left in that folder.
        :param scheduler: The address of a Dask scheduler. Without it the runs use this machine's cores.
        :param seed: Makes the indices repeatable.
        :raises InputError: If the priors are not independent, or the model has no solution at some of their values.

        >>> len(study.sensitivity(outputs={"when": "peak_time(I)"}, samples=256, seed=1).notes) < 2
        True
        """
        from patchsim_bayes.workflows.sensitivity import run_sensitivity

        seed = Inference().changed_by(arguments(seed=seed)).seed
        return run_sensitivity(self._project, seed, outputs, samples, _job_options(folder, resume, scheduler))

    def __repr__(self) -> str:
        variables = listed(self._model.named_compartments or self._model.variables)
        patches = counted(len(self._model.strata.patches), "patch", "patches")
        return f"<Study {quoted(self._project.title)}: {variables} in {patches}>"

    def _repr_html_(self) -> str:
        project = self._project
        fitted = self._model
        if fitted.streams:
            with suppress(InputError):  # a model that cannot take the default priors can still be shown
                fitted = project.fitted_system.model
        sections = sections_of(project.system, fitted, project.notices.notes)
        if project.notices.warnings:
            sections["Warnings"] = project.notices.warnings
        return card(project.title, sections.pop("Model"), sections=sections, diagram=diagram_of(self._model))

    def _search_options(self, starts: int | None, seed: int | None) -> tuple[Inference, int | None]:
        """The options and the number of starts, both checked."""
        self._project.require_observations()
        self._project.notices.announce()
        if starts is not None:
            starts = given_arguments(starts=starts)["starts"].whole(2, 10**4)
        return self._project.inference.changed_by(arguments(seed=seed)), starts


def _job_options(folder: str | PathLike[str] | None, resume: bool, scheduler: str | None) -> JobOptions:
    from patchsim_bayes.workflows.jobs.records import JobOptions

    return JobOptions(None if folder is None else Path(folder), resume, scheduler)
