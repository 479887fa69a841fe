"""A finished fit: its draws, tables, plots and files."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from functools import cache
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from patchsim_bayes.errors import InputError, quoted
from patchsim_bayes.forecasting.draws.pointwise import log_likelihoods
from patchsim_bayes.forecasting.epidemic.summaries import QUANTITIES
from patchsim_bayes.inputs.config.setting import arguments
from patchsim_bayes.inputs.project import Config
from patchsim_bayes.messages import Stopwatch, logger
from patchsim_bayes.outputs.drawing.background import start_drawing
from patchsim_bayes.outputs.drawing.pages import known
from patchsim_bayes.outputs.drawing.render import as_figure
from patchsim_bayes.outputs.maps.selection import ResultMaps
from patchsim_bayes.outputs.plots.selection import ResultPages
from patchsim_bayes.outputs.report.answers.questions import answers
from patchsim_bayes.outputs.report.answers.verdict import plain_verdict
from patchsim_bayes.outputs.report.description.diagram import diagram_of
from patchsim_bayes.outputs.report.estimates import Estimates
from patchsim_bayes.outputs.report.markup import card
from patchsim_bayes.outputs.report.page import report
from patchsim_bayes.outputs.storage import netcdf
from patchsim_bayes.outputs.storage.folder import EPIDEMIC, FINDINGS, NOWCAST, REPORT, Folder
from patchsim_bayes.outputs.storage.stored_fit import StoredFit
from patchsim_bayes.outputs.tables import tidy
from patchsim_bayes.outputs.tables.csv_files import to_csv
from patchsim_bayes.results.forecast import Forecast
from patchsim_bayes.results.prediction import forecast_of, hub_files_of, quantiles_of

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from patchsim_bayes.results.sensitivity import Sensitivity

_MOST_FINDINGS = 8  # on its card in a notebook


class Result:
    """A finished fit. `Study.fit` and `open_result` make it.

    :ivar run: The content of run.json.

    >>> result = pb.load("configs/boarding-school.yaml").fit(seed=1)
    """

    run: dict[str, Any]

    def __init__(self, stored: StoredFit) -> None:
        self.run = stored.run
        self._stored = stored
        self._pages = ResultPages(stored)
        self._maps = ResultMaps(stored)

    @property
    def problems(self) -> list[str]:
        """Why it is not to be trusted, if it is not, and what to do.

        >>> result.problems
        []
        """
        return list(self.run["problems"])

    @property
    def converged(self) -> bool:
        """Whether every diagnostic passed. If not, `problems` says why.

        >>> result.converged
        True
        """
        return bool(self.run["converged"])

    @property
    def posterior(self) -> xr.Dataset:
        """The draws of the fitted and derived parameters, as a dataset over chain, draw and patch.

        >>> result.posterior["R0"].shape
        (4, 1000)
        """
        return self._stored.groups["posterior"]

    def summary(self) -> pd.DataFrame:
        """Returns a table of moments, quantiles and diagnostics, indexed by parameter.

        >>> print(result.summary().loc["R0", "q50"].round())
        3.0
        """
        return self._stored.summary.copy()

    def findings(self) -> pd.DataFrame:
        """Returns a table of misfits, conflicts with priors, and uninformed or weakly identified parameters.

        >>> list(result.findings())
        ['kind', 'subject', 'text']
        """
        return pd.DataFrame(map(asdict, self._stored.findings), columns=["kind", "subject", "text"], dtype=str)

    def log_likelihood(self) -> xr.Dataset:
        """Returns that of each observation at each draw. A stochastic fit's is given each latent path.

        :raises InputError: If it would need too much memory.

        >>> result.log_likelihood().to_dataarray().shape
        (1, 4, 1000, 14)
        """
        fitted = self._stored.fitted
        chains = 1 if fitted.latent else self.posterior.sizes["chain"]
        by_stream = [values.reshape(chains, -1, values.shape[-1]) for values in log_likelihoods(fitted)]
        return netcdf.by_row(by_stream, self._stored.observed)

    def forecast(self, horizon: int | None = None) -> pd.DataFrame:
        """Returns a table of predictive quantiles, over the fitted range and beyond it, as in forecast.csv.

        :param horizon: The days beyond it. By default they are the config's.
        :raises InputError: If no draw can be solved that far.

        >>> result.forecast(horizon=7)["date"].nunique()
        21
        """
        if horizon is None:
            return self._stored.predictions["forecast.csv"].copy()
        return quantiles_of(self._stored, horizon)

    def predict(
        self,
        horizon: int | None = None,
        *,
        scenarios: Config | None = None,
        thresholds: Any = None,
        paths: int | None = None,
        seed: int | None = None,
    ) -> Forecast:
        """Returns a `Forecast`, with totals, paths, peaks and scenarios. Each argument replaces the config's.

        :param horizon: The days to forecast.
        :param scenarios: A dict or a YAML file: of scenarios by name, or with the keys `Scenarios` and `Forecast`.
        :param thresholds: Values whose probability of being passed is wanted, or a dict of those by stream.
        :param paths: The number of sample paths.
        :param seed: Makes the forecast repeatable. By default it is the fit's.
        :raises InputError: If a scenario is at fault, or no draw can be solved that far.

        >>> result.predict(7, paths=10).paths().shape[0]
        70
        """
        given = arguments(horizon=horizon, thresholds=thresholds, paths=paths)
        return forecast_of(self._stored, scenarios, given, seed)

    project = predict  # its name in 0.1.0

    def sensitivity(
        self, folder: str | PathLike[str] | None = None, *, outputs: Mapping[str, str] | None = None
    ) -> Sensitivity:
        """Returns the `Sensitivity` of the model's outputs to its posterior, as first-order indices.

        :param folder: Where to write the results.
        :param outputs: Expressions such as `peak(I)` by name, in place of those under `Sensitivity`.
        :raises InputError: If an output is at fault, or has no value at some draw.

        >>> result.sensitivity().indices["total"].isna().all().item()
        True
        """
        from patchsim_bayes.results.posterior_sensitivity import posterior_sensitivity

        return posterior_sensitivity(self._stored, outputs, None if folder is None else Path(folder))

    def nowcast(self) -> pd.DataFrame:
        """Returns a table of quantiles of the final values of the periods that are not yet fully reported.

        :raises InputError: If no stream has `completeness`.

        >>> result.nowcast()
        Traceback (most recent call last):
        patchsim_bayes.errors.InputError: nowcast: no stream has `completeness`...
        """
        if NOWCAST not in self._stored.predictions:
            raise InputError("nowcast", "no stream has `completeness`.", "Add it under Observations, and fit again.")
        return self._stored.predictions[NOWCAST].copy()

    def epidemic(self) -> pd.DataFrame:
        """Returns a table of quantiles of Rt, new infections and the attack rate, by patch and time.

        :raises InputError: If no transition is an infection.

        >>> sorted(set(result.epidemic()["quantity"]))
        ['Rt', 'attack_rate', 'infections']
        """
        stored = self._stored
        if EPIDEMIC not in stored.predictions:
            if stored.epidemic is None:
                remedy = "If `check` finds a transition that is an infection, fit again."
                raise InputError("epidemic", "this result holds no infections.", remedy)
            stored.predictions[EPIDEMIC] = stored.epidemic
        return stored.predictions[EPIDEMIC].copy()

    def spread(self) -> pd.DataFrame:
        """Returns a table of quantiles of each patch's `arrival`, `imported_share` and `infections_from` each source.

        :raises InputError: If nothing joins the patches, or no transition is an infection.

        >>> result.spread()
        Traceback (most recent call last):
        patchsim_bayes.errors.InputError: spread: nothing joins this model's patches to each other...
        """
        table = self._stored.spread
        if table is None:
            table = self._stored.derived_spread()
        return table.copy()

    def plot_epidemic(self, quantity: str = "Rt", patches: Iterable[str] | None = None) -> Figure:
        """Returns a figure of one quantity of `epidemic()`.

        :param quantity: `Rt`, `infections` or `attack_rate`.
        :param patches: The ids of those to show. By default they are the total and the most infected.
        :raises InputError: If the quantity or an id is unknown.

        >>> len(result.plot_epidemic("attack_rate").axes)
        1
        """
        self.epidemic()  # which refuses a result that has none
        quantity = known("quantity", quantity, list(QUANTITIES))[0]
        return as_figure(self._pages.epidemic(quantity, patches))

    def plot_map(self, quantity: str | None = None, when: Any = None, *, routes: bool = True) -> Figure:
        """Returns a figure with a map of one quantity's median, and maps of the two ends of its 95% interval.

        :param quantity: `attack_rate` (the default), `Rt`, `arrival`, `imported_share`, `forecast`, `misfit`, or the
            name of a parameter that differs by patch.
        :param when: A date, or days since t = 0. By default it is the end of the data, or of the forecast.
        :param routes: Whether arrows show the main routes of infection.
        :raises InputError: If nothing says where the patches lie, or there is no such quantity or time.

        >>> result.plot_map("Rt")
        Traceback (most recent call last):
        patchsim_bayes.errors.InputError: map: nothing says where the patches lie...
        """
        return as_figure(self._maps.picture(quantity, when, routes))

    def plot_fit(self, patches: Iterable[str] | None = None) -> Figure:
        """Returns a figure of the fit and forecast, as bands over the data.

        :param patches: The ids of those to show. By default they are the largest series.
        :raises InputError: If an id is unknown.

        >>> len(result.plot_fit().axes)
        1
        """
        return as_figure(self._pages.fit(patches))

    def plot_priors(self, parameters: Iterable[str] | None = None) -> Figure:
        """Returns a figure of each prior against its posterior.

        :param parameters: Names, or labels of `summary()`. By default the shared ones come first.
        :raises InputError: If one is unknown.

        >>> len(result.plot_priors(["R0", "gamma"]).axes)
        2
        """
        return as_figure(self._pages.priors(parameters))

    def plot_pairs(self, parameters: Iterable[str] | None = None) -> Figure:
        """Returns a figure of the draws of each parameter against each other, with divergences marked.

        :param parameters: Names, or labels of `summary()`. By default the shared ones come first.
        :raises InputError: If one is unknown.

        >>> len(result.plot_pairs(["R0", "gamma"]).axes)
        3
        """
        return as_figure(self._pages.pairs(parameters))

    def plot_traces(self, parameters: Iterable[str] | None = None) -> Figure:
        """Returns a figure of each chain's draws in order.

        :param parameters: Names, or labels of `summary()`. By default the worst R-hat is among them.
        :raises InputError: If one is unknown.

        >>> len(result.plot_traces(["R0"]).axes)
        1
        """
        return as_figure(self._pages.traces(parameters))

    def save(self, folder: str | PathLike[str], *, log_likelihood: bool = False) -> None:
        """Writes the result with its plots and report, in place of any earlier one in the folder.

        :param folder: Where to write. Other files there are left alone.
        :param log_likelihood: Whether posterior.nc also gets the pointwise log-likelihood.
        :raises InputError: If the folder cannot be written, or someone else's file is in the way.

        >>> result.save("output/school")
        """
        stored = self._stored
        watch = Stopwatch()
        more_groups = {"log_likelihood": self.log_likelihood()} if log_likelihood else {}
        tables = cache(lambda: stored.files(more_groups))
        try:
            with watch.timing("plots"):
                pictures = start_drawing(chain(self._pages.saved(), self._maps.saved()))
            with watch.timing("tables"):
                files = tables() | {FINDINGS: to_csv(self.findings())} | hub_files_of(stored)
            with watch.timing("plots"):
                files |= pictures()
            with watch.timing("report"):
                files[REPORT] = report(stored, self._pages, files)
        except Exception:
            Folder(Path(folder)).write(self.run, tables())
            logger.warning(f"the plots or the report failed. The draws and tables are kept all the same, in {folder}.")
            raise
        Folder(Path(folder)).write(self.run | {"timings": self.run["timings"] | watch.seconds}, files)

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT TRUSTWORTHY"
        return f"<Result of {quoted(self.run['title'])} by {self.run['inference']['method']}: {verdict}>"

    def _repr_html_(self) -> str:
        findings = self._stored.findings
        _, headline, reasons = plain_verdict(self.run, findings)
        lines = list(reasons)
        if self.converged:
            lines += [f"{question} {answer.headline}" for question, answer in answers(Estimates(self._stored)).items()]
        lines += [finding.text for finding in findings[:_MOST_FINDINGS]]
        if len(findings) > _MOST_FINDINGS:
            lines.append("findings() has more.")
        table = tidy.shared_first(self._stored.summary)
        return card(f"{self.run['title']}. {headline}", lines, table, diagram=diagram_of(self._stored.project.model))


def open_result(folder: str | PathLike[str]) -> Result:
    """Returns the `Result` that `fit` or `Result.save` wrote.

    :param folder: Its folder, wherever that has been moved to.
    :raises InputError: If a file is missing or has changed, or the format is a later one.

    >>> pb.open_result("output/school").converged
    True
    """
    return Result(StoredFit.read(Path(folder)))
