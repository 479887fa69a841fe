"""Draws as datasets in ArviZ's layout, and those as the bytes of a NetCDF file."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from patchsim_bayes.forecasting.draws.latent import Latent
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.model.spec.layout import Layout
from patchsim_bayes.model.spec.streams import Stream

Groups = dict[str, xr.Dataset]


def groups_of(layout: Layout, values: Floats, stats: Mapping[str, np.ndarray]) -> Groups:
    """`values` is (chain, draw, parameter)."""
    counters = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
    variables, coords = {}, dict(counters)
    for text, draws in layout.unpack(values).items():
        axes = layout.axes(text)
        variables[text] = (("chain", "draw", *axes), draws)
        coords |= {axis: np.array(labels, dtype=object) for axis, labels in axes.items()}
    groups = {"posterior": xr.Dataset(variables, coords, {"inference_library": "patchsim-bayes"})}
    if stats:
        groups["sample_stats"] = xr.Dataset({key: (("chain", "draw"), each) for key, each in stats.items()}, counters)
    return groups


def latent_group(latent: Latent, system: System) -> xr.Dataset:
    strata = [system.model.strata.label(each) for each in range(system.size)]
    quantity, stratum = np.array(latent.rows, object), np.array(strata, object)
    coords = {"path": latent.draws, "time": latent.times, "quantity": quantity, "stratum": stratum}
    group = xr.Dataset({"value": (tuple(coords), latent.values)}, coords)
    group["value"].encoding = {"zlib": True, "complevel": 1}
    return group


def latent_from(groups: Groups) -> Latent | None:
    group = groups.get("latent")
    if group is None:
        return None
    draws, times, rows, values = (group[key].to_numpy() for key in ("path", "time", "quantity", "value"))
    return Latent(draws, times, tuple(rows), values)


def by_row(values: Sequence[np.ndarray], observed: pd.DataFrame) -> xr.Dataset:
    """`values` are (row,) or (chain, draw, row) for each stream. A row's place and time are coordinates.

    Those are named like `cases_patch`, and `cases_row` is the row's position in its stream.
    """
    variables, coords = {}, dict[str, Any](zip(("chain", "draw"), map(np.arange, values[0].shape[:-1]), strict=False))
    for own, (text, rows) in zip(values, observed.groupby("stream", sort=False), strict=True):
        text = text.replace("/", "_")  # which NetCDF does not allow
        variables[text] = (("chain", "draw", f"{text}_row")[-own.ndim :], own)
        keys = (key for key in ("patch", "group", "date", "time") if key in rows and rows[key].notna().all())
        coords |= {f"{text}_{key}": (f"{text}_row", rows[key].to_numpy()) for key in keys}
        coords[f"{text}_row"] = np.arange(len(rows))
    return xr.Dataset(variables, coords)


def predictive_groups(streams: Sequence[Stream], replicates: Sequence[Floats], observed: pd.DataFrame) -> Groups:
    """`replicates` are (chain, draw, row). A value known only as an interval cannot be plotted, and is left out."""

    def typed(stream: Stream, values: Floats) -> np.ndarray:  # ArviZ plots whole numbers as counts
        return values.astype(np.int32) if stream.likelihood.counts and np.abs(values).max() < 2**31 else values

    groups = {"observed_data": [each.values for each in streams], "posterior_predictive": replicates}
    exact = {f"{each.name.replace('/', '_')}_row": each.exact for each in streams}
    return {key: by_row([*map(typed, streams, own)], observed).isel(exact) for key, own in groups.items()}


def to_netcdf(groups: Groups) -> bytes:
    buffer = io.BytesIO()
    xr.DataTree.from_dict(groups).to_netcdf(buffer, engine="h5netcdf")
    return buffer.getvalue()


def from_netcdf(raw: bytes) -> Groups:
    with xr.open_datatree(io.BytesIO(raw), engine="h5netcdf") as tree:
        return {str(label): child.to_dataset().load() for label, child in tree.children.items()}
