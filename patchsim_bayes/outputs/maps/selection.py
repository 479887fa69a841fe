"""Which maps a result has, and what goes on each."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, counted, quoted
from patchsim_bayes.outputs.drawing.pages import known, shortened
from patchsim_bayes.outputs.maps.content import MapGeometry
from patchsim_bayes.outputs.maps.geometry import geometry_of
from patchsim_bayes.outputs.maps.layers import Layer, layers_of, routes_of
from patchsim_bayes.outputs.maps.picture import MapPicture
from patchsim_bayes.outputs.storage.stored_fit import StoredFit

_MOST_OF_A_KIND = 6  # of the saved maps of parameters, of forecasts and of misfits


class ResultMaps:
    def __init__(self, stored: StoredFit) -> None:
        self._stored = stored

    @cached_property
    def _geometry(self) -> MapGeometry | None:
        return geometry_of(self._stored)

    @cached_property
    def _layers(self) -> dict[str, Layer]:
        return {layer.name: layer for layer in layers_of(self._stored)}

    def saved(self) -> Iterator[tuple[str, MapPicture]]:
        """By file name, which is unique whatever the letter case."""
        if self._geometry is None or len(self._geometry.patches) < 2:
            return
        kinds, stems = Counter[str](), Counter[str]()
        for name, layer in self._layers.items():
            kinds[layer.kind] += 1
            if kinds[layer.kind] <= _MOST_OF_A_KIND:
                stem = re.sub("[^a-z0-9]+", "-", name.lower()).strip("-")[:60]
                stems[stem] += 1
                repeat = f"_{stems[stem]}" if stems[stem] > 1 else ""
                yield f"map-{stem}{repeat}.png", self.picture(name)

    def picture(self, quantity: str | None, when: Any = None, routes: bool = True) -> MapPicture:
        if (geometry := self._geometry) is None:
            remedy = "Add `Map: {file: FILE.geojson, patch: PROPERTY}`, or latitude and longitude to the PatchFile."
            raise InputError("map", "nothing says where the patches lie.", remedy)
        if not self._layers:
            raise InputError("map", "nothing in this result differs by patch.", "Fit a parameter with `per: patch`.")
        names = list(self._layers)
        layer = self._layers[known("map", quantity or names[0], names)[0]]
        row = layer.shown if when is None else _row_of(layer, when)
        values = np.array([layer.lower[row], layer.median[row], layer.upper[row]])
        arrows = self._routes(geometry) if routes else []
        title = shortened(layer.title, 64)
        if layer.labels:
            title += f", {layer.labels[row]}"
        run = self._stored.run
        return MapPicture(
            **vars(geometry),
            title=title,
            subtitle=run["title"] if run["converged"] else f"NOT TRUSTWORTHY. {run['title']}",
            unit=layer.unit,
            values=values,
            centre=layer.centre,
            is_posterior=layer.kind != "misfit",
            may_be_log=layer.kind in ("parameter", "forecast"),
            routes=arrows,
            notes=_notes(layer, values, geometry.is_placed, arrows),
        )

    @cached_property
    def _route_table(self) -> pd.DataFrame:
        return routes_of(self._stored)

    def _routes(self, geometry: MapGeometry) -> list[tuple[int, int, float]]:
        """Those that have two places to join."""
        table = self._route_table
        patches = pd.Index(geometry.patches)
        sources = patches.get_indexer(table["source"]).tolist()
        targets = patches.get_indexer(table["target"]).tolist()
        return [
            (source, target, infections)
            for source, target, infections in zip(sources, targets, table["infections"].tolist(), strict=True)
            if np.abs(geometry.centres[source] - geometry.centres[target]).sum() > 0
        ]


def _notes(layer: Layer, values: np.ndarray, is_placed: np.ndarray, arrows: list[tuple[int, int, float]]) -> list[str]:
    """On two lines at most."""
    notes = []
    if arrows:
        widest = float(f"{arrows[0][2]:.3g}")
        notes.append(
            "An arrow leads to a patch from its largest other source of infections over the fitted range. "
            f"The widest stands for {counted(widest, 'infection')}."
        )
    if not np.isfinite(values[:, is_placed]).all():
        meaning = "not reached in the fitted range" if layer.kind == "arrival" else "no value"
        notes.append(f"Grey hatching: {meaning}.")
    if not is_placed.all():
        notes.append(f"{counted((~is_placed).sum(), 'patch has', 'patches have')} no place on the map.")
    return [notes[0], " ".join(notes[1:])] if len(notes) > 1 else notes


def _row_of(layer: Layer, when: Any) -> int:
    if layer.times is None or layer.labels is None:
        raise InputError("when", f"the map {quoted(layer.name)} does not change with time.", "Leave `when` out.")
    if isinstance(when, int | float | np.number):
        rows = np.flatnonzero(np.abs(layer.times - when) < 1e-6).tolist()
    else:
        day = re.sub(r"[ T]00:00.*", "", str(when))
        rows = [row for row, label in enumerate(layer.labels) if label == day]
    if not rows:
        choices = ", ".join(layer.labels if len(layer.labels) < 5 else [*layer.labels[:3], "...", layer.labels[-1]])
        cause = f"the map {quoted(layer.name)} has no value at {quoted(when)}."
        raise InputError("when", cause, f"Give a date, or a number of days since t = 0. It has {choices}.")
    return rows[0]
