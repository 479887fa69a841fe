"""Which panels go on each plot of a result."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.outputs.drawing.pages import Page, Panel, as_numbers, known
from patchsim_bayes.outputs.plots.fit import PANELS_A_PAGE, TITLES, FitPanels, SeriesKey, epidemic_panels
from patchsim_bayes.outputs.plots.parameters import pairs_page, priors_page, representative, traces_page
from patchsim_bayes.outputs.plots.scenarios import scenario_panels
from patchsim_bayes.outputs.storage.folder import AVERTED, EPIDEMIC, EPIDEMIC_PLOTS, NOWCAST
from patchsim_bayes.outputs.storage.stored_fit import StoredFit

_MOST_FIT_PAGES = 5


class ResultPages:
    def __init__(self, stored: StoredFit) -> None:
        self._stored = stored

    def saved(self) -> Iterator[tuple[str, Page]]:
        """By file name."""
        stored = self._stored
        series = self.fit_panels.series(_MOST_FIT_PAGES * PANELS_A_PAGE)
        for number, first in enumerate(range(0, len(series), PANELS_A_PAGE), start=1):
            name = "fit.png" if number == 1 else f"fit-{number}.png"
            yield name, self._of_series(series[first : first + PANELS_A_PAGE])
        yield "priors.png", self.priors(None)
        yield "pairs.png", self.pairs(None)
        yield "traces.png", self.traces(None)
        if AVERTED in stored.predictions:
            panels = scenario_panels(stored.predictions["forecast.csv"], stored.observed, None)
            yield "scenarios.png", Page.grid(self._title("scenarios"), panels)
        if EPIDEMIC in stored.predictions:
            yield from ((name, self.epidemic(quantity, None)) for quantity, name in EPIDEMIC_PLOTS.items())

    @cached_property
    def fit_panels(self) -> FitPanels:
        stored = self._stored
        return FitPanels(stored.baseline, stored.predictions.get(NOWCAST), stored.observed)

    def fit(self, patches: Iterable[str] | None) -> Page:
        return self._of_series(self.fit_panels.chosen(patches))

    def _of_series(self, series: list[SeriesKey]) -> Page:
        return Page.grid(self._title("fit and forecast"), self.fit_panels.panels(series))

    def epidemic(self, quantity: str, patches: Iterable[str] | None) -> Page:
        wanted = self.largest_patches(PANELS_A_PAGE) if patches is None else known("patch", patches, self._patches)
        return Page.grid(self._title(TITLES[quantity]), self.epidemic_panels(quantity, wanted))

    def epidemic_panels(self, quantity: str, patches: Sequence[str]) -> list[Panel]:
        return epidemic_panels(self._stored.predictions[EPIDEMIC], quantity, patches, self.end_of_data)

    @property
    def end_of_data(self) -> float:
        """On the time axis of the epidemic summaries."""
        model = self._stored.project.fitted_system.model
        start = as_numbers(np.datetime64(model.start)) if "date" in self._stored.predictions[EPIDEMIC] else 0
        return float(start + max(stream.times[-1] for stream in model.streams))

    @property
    def _patches(self) -> list[str]:
        return list(self._stored.predictions[EPIDEMIC]["patch"].unique())

    def largest_patches(self, count: int) -> list[str]:
        """The total, and then those with the most infections, in their own order."""
        table = self._stored.predictions[EPIDEMIC]
        sizes = table[table["quantity"] == "infections"].groupby("patch", sort=False)["q50"].sum()
        largest = sizes.iloc[:-1].nlargest(count - 1).index
        return [sizes.index[-1], *sizes.index[sizes.index.isin(largest)]]

    def priors(self, parameters: Iterable[str] | None) -> Page:
        chosen = self._chosen(parameters, 16)
        priors = dict(zip(self._stored.system.named_layout.labels(), self._stored.prior_draws.T, strict=True))
        return priors_page(priors, chosen, self._title("prior and posterior"))

    def pairs(self, parameters: Iterable[str] | None) -> Page:
        stats = self._stored.groups.get("sample_stats")
        diverging = None if stats is None else stats["diverging"].to_numpy()
        return pairs_page(self._chosen(parameters, 7), diverging, self._title("pairs"))

    def traces(self, parameters: Iterable[str] | None) -> Page:
        r_hat = self._stored.summary["r_hat"]
        if parameters is None and r_hat.notna().any():
            parameters = [*representative(self._stored.system.layout, 11), r_hat.idxmax()]
        return traces_page(self._chosen(parameters, 12), self._title("traces"))

    def _chosen(self, parameters: Iterable[str] | None, most: int) -> dict[str, Floats]:
        system = self._stored.system
        layout = system.named_layout
        labels, draws = layout.labels(), self._stored.draws(layout)
        wanted = representative(system.layout, most) if parameters is None else parameters
        wanted = known("parameter", wanted, list(dict.fromkeys([*labels, *layout.per])))
        expanded = []
        for name in wanted:
            expanded += labels[layout.slices[name]] if name in layout.per else [name]
        return {label: draws[..., labels.index(label)] for label in expanded}

    def _title(self, what: str) -> str:
        run = self._stored.run
        return f"{run['title']}: {what}" + ("" if run["converged"] else " (NOT TRUSTWORTHY)")
