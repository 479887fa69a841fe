"""A finished fit: its draws, tables, plots and files."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.forecasting.course import QUANTITIES, course_of
from patchsim_bayes.forecasting.paths import Fitted
from patchsim_bayes.forecasting.predictive import Prediction, predict
from patchsim_bayes.inputs.forecast_options import Forecast
from patchsim_bayes.inputs.options import Inference
from patchsim_bayes.inputs.project import Config, Project, read_forecast_config, restore_project
from patchsim_bayes.inputs.setting import from_python
from patchsim_bayes.messages import Stopwatch, logger
from patchsim_bayes.model.expression import Floats
from patchsim_bayes.model.layout import Layout
from patchsim_bayes.model.scenarios import BASELINE, Scenarios
from patchsim_bayes.model.system import System, build_system
from patchsim_bayes.model.threads import side_by_side
from patchsim_bayes.outputs import course_plot, fit_plot, netcdf, parameter_plots, tables
from patchsim_bayes.outputs.folder import AVERTED, COURSE, COURSE_PLOTS, INPUTS, NOWCAST, TABLES, Folder
from patchsim_bayes.outputs.pages import Page, as_numbers, known
from patchsim_bayes.outputs.projection import Projection
from patchsim_bayes.outputs.scenario_plot import scenario_panels

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_MOST_FIT_PAGES = 5


class Result:
    """Made by `Study.fit` and `open_result`."""

    def __init__(
        self,
        run: dict[str, Any],
        groups: netcdf.Groups,
        summary: pd.DataFrame,
        predictions: Mapping[str, pd.DataFrame],
        inputs: Mapping[str, bytes],
    ) -> None:
        self.run = run
        self._groups, self._summary, self._predictions, self._inputs = groups, summary, dict(predictions), inputs
        self._forecast = predictions["forecast.csv"]

    @property
    def converged(self) -> bool:
        """Whether every diagnostic passed. If not, `run["problems"]` says why, and what to do."""
        return bool(self.run["converged"])

    @property
    def posterior(self) -> xr.Dataset:
        """Fitted and derived parameters, over chain, draw and patch."""
        return self._groups["posterior"]

    def summary(self) -> pd.DataFrame:
        """Moments, quantiles and diagnostics, indexed by parameter."""
        return self._summary.copy()

    def forecast(self, horizon: int | None = None) -> pd.DataFrame:
        """Posterior predictive quantiles over the fitted range and `horizon` days more (by default the config's)."""
        if horizon is None:
            return self._forecast.copy()
        options = Forecast().changed_by(from_python({"horizon": horizon}, "the arguments"))
        prediction = self._predicted(self._fitted, options.horizon, self._project.scenarios)
        return tables.forecast_table(self._fitted.model, prediction.series)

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
        project, fitted = self._project, self._fitted
        options, chosen = project.forecast, project.scenarios
        if scenarios is not None:
            fields, sources = read_forecast_config(scenarios)
            options = options.changed_by(fields.get("Forecast"))
            chosen = project.read_scenarios(fields["Scenarios"], sources) if "Scenarios" in fields else chosen
            sources.notices.announce()
        given = from_python({"horizon": horizon, "thresholds": thresholds, "paths": paths}, "the arguments")
        (options := options.changed_by(given)).check(fitted.model)
        if not options.horizon:
            raise InputError("Forecast", "the horizon is 0 days.", "Give a longer one.")
        seed = Inference(seed=fitted.seed).changed_by(from_python({"seed": seed}, "the arguments")).seed
        prediction = self._predicted(replace(fitted, seed=seed or 0), options.horizon, chosen)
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
        if NOWCAST not in self._predictions:
            raise InputError("nowcast", "no stream has `completeness`.", "Add it under Observations, and fit again.")
        return self._predictions[NOWCAST].copy()

    def epidemic(self) -> pd.DataFrame:
        """The effective reproduction number, new infections and the attack rate, by patch and time."""
        if COURSE not in self._predictions:
            if (course := course_of(self._fitted, self._project.forecast.horizon)) is None:
                remedy = "If `check` finds a transition that is an infection, fit again."
                raise InputError("epidemic", "this result holds no infections.", remedy)
            self._predictions[COURSE] = tables.course_table(self._fitted.model, course)
        return self._predictions[COURSE].copy()

    def plot_epidemic(self, quantity: str = "Rt", patches: Iterable[str] | None = None) -> Figure:
        """One quantity of `epidemic()`: for these patches, or else for the total and those with the most infections."""
        return self._course_page(quantity, patches).figure()

    def plot_fit(self, patches: Iterable[str] | None = None) -> Figure:
        """Fit and forecast bands over the data: for these patches, or else for the 24 series with the most cases."""
        if patches is None:
            return self._fit_page(self._fit_panels.series(fit_plot.PANELS_A_PAGE)).figure()
        every = self._fit_panels.series()
        wanted = known("patch", patches, [each[1] for each in every])
        return self._fit_page([each for patch in wanted for each in every if each[1] == patch]).figure()

    def plot_priors(self, parameters: Iterable[str] | None = None) -> Figure:
        """Prior against posterior. `parameters` are labels of `summary()`, or names."""
        return self._priors_page(parameters).figure()

    def plot_pairs(self, parameters: Iterable[str] | None = None) -> Figure:
        """Draws of each parameter against each other, with divergences marked."""
        return self._pairs_page(parameters).figure()

    def plot_traces(self, parameters: Iterable[str] | None = None) -> Figure:
        """Each chain's draws in order. By default the parameter with the worst R-hat is among them."""
        return self._traces_page(parameters).figure()

    def save(self, folder: str | PathLike[str]) -> None:
        """Writes the result, in place of any earlier one in the folder. Other files there are left alone."""
        watch = Stopwatch()
        with watch.timing("tables"):
            files = {INPUTS + name: raw for name, raw in self._inputs.items()}
            files["posterior.nc"] = netcdf.to_netcdf(self._groups)
            files |= {
                name: tables.to_csv(each)
                for name, each in ({"summary.csv": self._summary.reset_index()} | self._predictions).items()
            }
        with watch.timing("plots"):
            from patchsim_bayes.outputs.pictures import drawn, png

            images = ((name, drawn(page)) for name, page in self._pages())
            files |= side_by_side(lambda each: (each[0], png(each[1])), images)
        Folder(Path(folder)).write(self.run | {"timings": self.run["timings"] | watch.seconds}, files)

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT TRUSTWORTHY"
        return f"<Result of {quoted(self.run['title'])} by {self.run['inference']['method']}: {verdict}>"

    @cached_property
    def _project(self) -> Project:
        return restore_project(self._inputs)

    @cached_property
    def _system(self) -> System:
        return build_system(self._project.fitted_model)

    @cached_property
    def _fit_panels(self) -> fit_plot.FitPanels:
        observed = tables.observation_table(self._project.reports)
        baseline = self._forecast[self._forecast["scenario"] == BASELINE]
        return fit_plot.FitPanels(baseline, self._predictions.get(NOWCAST), observed)

    @cached_property
    def _fitted(self) -> Fitted:
        system = self._system
        vectors = system.unnamed(self._draws(system.layout).reshape(-1, system.layout.size))
        return Fitted(
            system.model, vectors, netcdf.latent_from(self._groups), self._project.inference.engine, self.run["seed"]
        )

    def _predicted(self, fitted: Fitted, horizon: float, scenarios: Scenarios) -> Prediction:
        prediction = predict(fitted, horizon, scenarios)
        if not prediction.series:
            raise InputError("forecast", prediction.complaint)
        if prediction.failed:
            logger.warning(prediction.complaint)
        return prediction

    def _draws(self, layout: Layout) -> Floats:
        values = {text: self.posterior[text].to_numpy() for text in layout.per}
        return layout.pack(values, (self.posterior.sizes["chain"], self.posterior.sizes["draw"]))

    def _pages(self) -> Iterator[tuple[str, Page]]:
        """Those that are saved, by file name."""
        series, most = self._fit_panels.series(_MOST_FIT_PAGES * fit_plot.PANELS_A_PAGE), fit_plot.PANELS_A_PAGE
        for number, first in enumerate(range(0, len(series), most), start=1):
            yield f"fit-{number}.png" if first else "fit.png", self._fit_page(series[first : first + most])
        pages = {"priors.png": self._priors_page, "pairs.png": self._pairs_page, "traces.png": self._traces_page}
        yield from ((name, page(None)) for name, page in pages.items())
        if AVERTED in self._predictions:
            panels = scenario_panels(self._forecast, tables.observation_table(self._project.reports), None)
            yield "scenarios.png", Page.grid(self._title("scenarios"), panels)
        if COURSE in self._predictions:
            yield from ((name, self._course_page(quantity, None)) for quantity, name in COURSE_PLOTS.items())

    def _fit_page(self, series: list[fit_plot.Series]) -> Page:
        return Page.grid(self._title("fit and forecast"), self._fit_panels.panels(series))

    def _course_page(self, quantity: str, patches: Iterable[str] | None) -> Page:
        table, (quantity,) = self.epidemic(), known("quantity", quantity, list(QUANTITIES))
        sizes = table[table["quantity"] == "infections"].groupby("patch", sort=False)["q50"].sum()
        largest = sizes.index[sizes.index.isin(sizes.nlargest(fit_plot.PANELS_A_PAGE).index)]
        wanted = [largest[-1], *largest[:-1]] if patches is None else known("patch", patches, list(sizes.index))
        model = self._project.fitted_model
        last = max(each.times[-1] for each in model.streams)
        last += float(as_numbers(np.datetime64(model.start))) if "date" in table else 0
        panels = course_plot.course_panels(table, quantity, wanted, last)
        return Page.grid(self._title(course_plot.TITLES[quantity]), panels)

    def _priors_page(self, parameters: Iterable[str] | None) -> Page:
        system, generator, chosen = self._system, np.random.default_rng(0), self._chosen(parameters, 16)
        count = int(np.clip(4e5 / system.layout.size, 500, 10_000))
        layout, priors = system.named(system.prior_quantiles(generator.uniform(size=(count, system.layout.size))))
        by_label = dict(zip(layout.labels(), priors.T, strict=True))
        return parameter_plots.priors_page(by_label, chosen, self._title("prior and posterior"))

    def _pairs_page(self, parameters: Iterable[str] | None) -> Page:
        stats = self._groups.get("sample_stats")
        diverging = None if stats is None else stats["diverging"].to_numpy()
        return parameter_plots.pairs_page(self._chosen(parameters, 7), diverging, self._title("pairs"))

    def _traces_page(self, parameters: Iterable[str] | None) -> Page:
        if parameters is None and self._summary["r_hat"].notna().any():
            parameters = [*parameter_plots.representative(self._system.layout, 11), self._summary["r_hat"].idxmax()]
        return parameter_plots.traces_page(self._chosen(parameters, 12), self._title("traces"))

    def _chosen(self, parameters: Iterable[str] | None, most: int) -> dict[str, Floats]:
        layout = self._system.named_layout
        labels, draws = layout.labels(), self._draws(layout)
        wanted = parameter_plots.representative(self._system.layout, most) if parameters is None else parameters
        wanted = known("parameter", wanted, list(dict.fromkeys([*labels, *layout.per])))
        expanded = [
            label for each in wanted for label in (labels[layout.slices[each]] if each in layout.per else [each])
        ]
        return {label: draws[..., labels.index(label)] for label in expanded}

    def _title(self, what: str) -> str:
        return f"{self.run['title']}: {what}" + ("" if self.converged else " (NOT TRUSTWORTHY)")


def open_result(folder: str | PathLike[str]) -> Result:
    """Opens what `fit` or `Result.save` wrote, wherever it has been moved to."""
    run, files = Folder(Path(folder)).read()
    needed = [
        *TABLES,
        INPUTS + "config.yaml",
        *(name for name in run["files"] if name.startswith(INPUTS) or name in (NOWCAST, COURSE, AVERTED)),
    ]
    if damaged := [name for name in dict.fromkeys(needed) if name not in files]:
        cause = f"{listed(damaged)} is missing, or has changed since the fit."
        raise InputError(str(folder), cause, "Restore it, or fit again from inputs/config.yaml.")
    return Result(
        {key: value for key, value in run.items() if key != "files"},
        netcdf.from_netcdf(files["posterior.nc"]),
        tables.from_csv(files["summary.csv"]).set_index("parameter"),
        {name: tables.from_csv(files[name]) for name in ("forecast.csv", NOWCAST, COURSE, AVERTED) if name in files},
        {name.removeprefix(INPUTS): raw for name, raw in files.items() if name.startswith(INPUTS)},
    )
