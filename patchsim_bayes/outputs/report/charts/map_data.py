"""The outlines, layers and routes from which the page draws its map."""

import math
from typing import Any

import numpy as np

from patchsim_bayes.errors import counted
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.outputs.maps.geometry import geometry_of
from patchsim_bayes.outputs.maps.layers import Layer, layers_of
from patchsim_bayes.outputs.report.charts.packing import Block
from patchsim_bayes.outputs.report.estimates import Estimates

_GRID = 30_000  # whole numbers across the map, which compress well
_MOST_CELLS = 400_000  # times by patches, of all layers together


def map_data(estimates: Estimates, block: Block) -> dict[str, Any] | None:
    if (geometry := geometry_of(estimates.stored)) is None or not (layers := layers_of(estimates.stored)):
        return None
    left, bottom, right, top = geometry.bounds
    scale = _GRID / max(right - left, top - bottom)

    def on_grid(points: Floats) -> Floats:  # with y running down the page
        return np.round((points - [left, top]) * [scale, -scale])

    rings = [ring for patch_rings in geometry.rings for ring in patch_rings]
    room = _MOST_CELLS // len(geometry.patches)
    kept = layers[: max(room // 3, 1)]
    most = _most_times(kept, room)
    placed = geometry.is_placed
    index = {patch: position for position, patch in enumerate(geometry.patches)}
    return {
        "patches": geometry.patches,
        "first": next((series[1] for series in estimates.by_size if series[1] in index), geometry.patches[0]),
        "opening": next((layer for layer in kept if layer.name.startswith(("Rt", "forecast"))), kept[0]).name,
        "size": [(right - left) * scale, (top - bottom) * scale],
        "centres": block.add(on_grid(geometry.centres)),
        "firstRing": block.add(np.cumsum([0, *map(len, geometry.rings)])),
        "firstVertex": block.add(np.cumsum([0, *map(len, rings)])),
        "vertices": block.add(on_grid(np.concatenate([np.zeros((0, 2)), *rings]))),
        "layers": [_layer(layer, _rows(layer, most), block) for layer in kept],
        "routes": [
            (index[source], index[target], size)
            for source, target, size in estimates.routes[["source", "target", "q50"]].itertuples(index=False)
            if placed[index[source]] and placed[index[target]]
        ],
        "note": _note(layers, kept, most, (~placed).sum()),
    }


def _note(layers: list[Layer], kept: list[Layer], most_times: int, unplaced: int) -> str:
    notes = []
    if unplaced:
        notes.append(f"{counted(unplaced, 'patch has', 'patches have')} no place on the map.")
    if any(len(layer.median) > most_times for layer in kept):
        notes.append("The slider skips some times, to keep this file small.")
    if len(kept) < len(layers):
        notes.append(f"The report holds {len(kept):,} of {len(layers):,} layers.")
    return " ".join(notes)


def _most_times(layers: list[Layer], room: int) -> int:
    """The most that a layer may have, so that all of them together have no more than `room`."""
    lengths = np.array([len(layer.median) for layer in layers])
    fits = np.minimum(lengths, np.arange(1, lengths.max() + 1)[:, None]).sum(axis=1) <= room
    return max(int(fits.sum()), 3)


def _rows(layer: Layer, most: int) -> Integers:
    """Evenly spaced, with the last one and the one that is shown first."""
    count = len(layer.median)
    stride = 1 if count <= most else math.ceil(count / (most - 1))
    return np.unique([*range(layer.shown % stride, count, stride), count - 1])


def _layer(layer: Layer, rows: Integers, block: Block) -> dict[str, Any]:
    return {
        "name": layer.name,
        "title": layer.title,
        "unit": layer.unit,
        "middle": "Mean" if layer.kind == "misfit" else "Median",
        "missing": "after the data" if layer.kind == "arrival" else "none",
        "centre": layer.centre,
        "labels": layer.labels and [layer.labels[row] for row in rows],
        "shown": int(np.searchsorted(rows, layer.shown)),
        "values": [block.add_estimates(values[rows]) for values in (layer.lower, layer.median, layer.upper)],
    }
