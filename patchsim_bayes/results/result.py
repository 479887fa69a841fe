"""A finished fit: its draws, tables, plots and files."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from patchsim_bayes.errors import InputError, quoted
from patchsim_bayes.forecasting.epidemic_summaries import QUANTITIES, epidemic_summaries
from patchsim_bayes.forecasting.pointwise import log_likelihoods
from patchsim_bayes.forecasting.predictive import Prediction, predict
from patchsim_bayes.forecasting.trajectories import ParameterDraws
from patchsim_bayes.inputs.config.setting import arguments
from patchsim_bayes.inputs.options.forecast import Forecast
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.inputs.project import Config, read_forecast_config
from patchsim_bayes.messages import Stopwatch, logger
from patchsim_bayes.model.spec.scenarios import Scenarios
from patchsim_bayes.outputs.drawing.pages import known
from patchsim_bayes.outputs.drawing.render import as_figure
from patchsim_bayes.outputs.plots.selection import ResultPages
from patchsim_bayes.outputs.report.markup import card
from patchsim_bayes.outputs.report.page import report
from patchsim_bayes.outputs.report.verdict import plain_verdict
from patchsim_bayes.outputs.storage import netcdf
from patchsim_bayes.outputs.storage.folder import EPIDEMIC, FINDINGS, NOWCAST, REPORT, Folder
from patchsim_bayes.outputs.storage.stored_fit import StoredFit
from patchsim_bayes.outputs.tables import tidy
from patchsim_bayes.parallel import parallel_map
from patchsim_bayes.results.projection import Projection

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


class Result:
    """Made by `Study.fit` and `open_result`."""

    run: dict[str, Any]  # the content of run.json

    def __init__(self, stored: StoredFit) -> None:
        self.run = stored.run
        self._stored, self._pages = stored, ResultPages(stored)

    @property
    def converged(self) -> bool:
        """Whether every diagnostic passed. If not, `run["problems"]` says why, and what to do."""
        return bool(self.run["converged"])

    @property
    def posterior(self) -> xr.Dataset:
        """ParameterDraws and derived parameters, over chain, draw and patch."""
        return self._stored.groups["posterior"]

    def summary(self) -> pd.DataFrame:
        """Moments, quantiles and diagnostics, indexed by parameter."""
        return self._stored.summary.copy()

    def findings(self) -> pd.DataFrame:
        """Series that fit badly, and parameters in conflict with their prior, uninformed, or known only together."""
        return pd.DataFrame(map(asdict, self._stored.findings), columns=["kind", "subject", "text"], dtype=str)

    def log_likelihood(self) -> xr.Dataset:
        """Of each observation at each draw, by stream. A stochastic fit's is given each stored path, as one chain."""
        fitted = self._stored.fitted
        chains = 1 if fitted.latent else self.posterior.sizes["chain"]
        return netcdf.log_likelihood_group(log_likelihoods(fitted), self._stored.observed, chains)

    def forecast(self, horizon: int | None = None) -> pd.DataFrame:
        """Posterior predictive quantiles over the fitted range and `horizon` days more (by default the config's)."""
        stored = self._stored
        if horizon is None:
            return stored.predictions["forecast.csv"].copy()
        options = Forecast().changed_by(arguments(horizon=horizon))
        prediction = _predicted(stored.fitted, options.horizon, stored.project.scenarios)
        return tidy.forecast_table(stored.fitted.model, prediction.series)

    def project(
        self,
        horizon: int | None = None,
        *,
        scenarios: Config | None = None,
        thresholds: Any = None,
        paths: int | None = None,
        seed: int | None = None,
    ) -> Projection:
        """A forecast with totals, paths, peaks and scenarios. Each argument replaces the config's.

        `scenarios` is a dict or a YAML file: of scenarios by name, or with the keys `Scenarios` and `Forecast`.
        """
        project, fitted = self._stored.project, self._stored.fitted
        options, chosen = project.forecast, project.scenarios
        if scenarios is not None:
            fields, sources = read_forecast_config(scenarios)
            options = options.changed_by(fields.get("Forecast"))
            chosen = project.read_scenarios(fields["Scenarios"], sources) if "Scenarios" in fields else chosen
            sources.notices.announce()
        given = arguments(horizon=horizon, thresholds=thresholds, paths=paths)
        (options := options.changed_by(given)).check(fitted.model)
        if not options.horizon:
            raise InputError("Forecast", "the horizon is 0 days.", "Give a longer one.")
        seed = Inference(seed=fitted.seed).changed_by(arguments(seed=seed)).seed
        prediction = _predicted(replace(fitted, seed=seed or 0), options.horizon, chosen)
        problems = [each for each in self.run["problems"] if "end of the forecast" not in each]
        for problem in problems:
            logger.warning(f"the fit is not trustworthy. {problem}")
        record = {
            "title": self.run["title"],
            "problems": problems + [prediction.complaint] * (not prediction.trustworthy),
            "approximate": self.run["approximate"],
            "horizon": options.horizon,
            "scenarios": list(chosen.models),
            "draws": prediction.draws - prediction.failed,
            "seed": seed,
            "fit": {"seed": self.run["seed"], "hashes": self.run["hashes"]},
        }
        return Projection(prediction, options, record)

    def nowcast(self) -> pd.DataFrame:
        """Quantiles of the final values of the periods that `completeness` says are not yet fully reported."""
        if NOWCAST not in self._stored.predictions:
            raise InputError("nowcast", "no stream has `completeness`.", "Add it under Observations, and fit again.")
        return self._stored.predictions[NOWCAST].copy()

    def epidemic(self) -> pd.DataFrame:
        """The effective reproduction number, new infections and the attack rate, by patch and time."""
        stored = self._stored
        if EPIDEMIC not in stored.predictions:
            if (epidemic := epidemic_summaries(stored.fitted, stored.project.forecast.horizon)) is None:
                remedy = "If `check` finds a transition that is an infection, fit again."
                raise InputError("epidemic", "this result holds no infections.", remedy)
            stored.predictions[EPIDEMIC] = tidy.epidemic_table(stored.fitted.model, epidemic)
        return stored.predictions[EPIDEMIC].copy()

    def plot_epidemic(self, quantity: str = "Rt", patches: Iterable[str] | None = None) -> Figure:
        """One quantity of `epidemic()`: for these patches, or else for the total and those with the most infections."""
        self.epidemic()
        return as_figure(self._pages.epidemic(known("quantity", quantity, list(QUANTITIES))[0], patches))

    def plot_fit(self, patches: Iterable[str] | None = None) -> Figure:
        """Fit and forecast bands over the data: for these patches, or else for the 24 series with the most cases."""
        return as_figure(self._pages.fit(patches))

    def plot_priors(self, parameters: Iterable[str] | None = None) -> Figure:
        """Prior against posterior. `parameters` are labels of `summary()`, or names."""
        return as_figure(self._pages.priors(parameters))

    def plot_pairs(self, parameters: Iterable[str] | None = None) -> Figure:
        """Draws of each parameter against each other, with divergences marked."""
        return as_figure(self._pages.pairs(parameters))

    def plot_traces(self, parameters: Iterable[str] | None = None) -> Figure:
        """Each chain's draws in order. By default the parameter with the worst R-hat is among them."""
        return as_figure(self._pages.traces(parameters))

    def save(self, folder: str | PathLike[str], *, log_likelihood: bool = False) -> None:
        """Writes the result, in place of any earlier one in the folder. Other files there are left alone."""
        watch = Stopwatch()
        with watch.timing("tables"):
            files = self._stored.files({"log_likelihood": self.log_likelihood()} if log_likelihood else {})
        try:
            self._add_pictures_and_report(files, watch)
        except Exception:
            logger.warning(f"the plots or the report failed. The draws and tables are kept all the same, in {folder}.")
            Folder(Path(folder)).write(self.run, files)
            raise
        Folder(Path(folder)).write(self.run | {"timings": self.run["timings"] | watch.seconds}, files)

    def _add_pictures_and_report(self, files: dict[str, bytes], watch: Stopwatch) -> None:
        with watch.timing("plots"):
            from patchsim_bayes.outputs.drawing.png import drawn, png

            images = ((name, drawn(page)) for name, page in self._pages.saved())
            files |= parallel_map(lambda each: (each[0], png(each[1])), images)
        with watch.timing("report"):
            files |= {FINDINGS: tidy.to_csv(self.findings()), REPORT: report(self._stored, self._pages, files)}

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT TRUSTWORTHY"
        return f"<Result of {quoted(self.run['title'])} by {self.run['inference']['method']}: {verdict}>"

    def _repr_html_(self) -> str:
        findings = self._stored.findings
        _, headline, reasons = plain_verdict(self.run, findings)
        lines = [*reasons, *(each.text for each in findings[:8]), *["findings() has more."] * (len(findings) > 8)]
        return card(f"{self.run['title']}. {headline}", lines, tidy.shared_first(self._stored.summary))


def _predicted(fitted: ParameterDraws, horizon: float, scenarios: Scenarios) -> Prediction:
    prediction = predict(fitted, horizon, scenarios)
    if not prediction.series:
        raise InputError("forecast", prediction.complaint)
    if prediction.failed:
        logger.warning(prediction.complaint)
    return prediction


def open_result(folder: str | PathLike[str]) -> Result:
    """Opens what `fit` or `Result.save` wrote, wherever it has been moved to."""
    return Result(StoredFit.read(Path(folder)))
