"""Draws as datasets in ArviZ's layout, and those as the bytes of a NetCDF file."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import h5netcdf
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
    variables = {}
    coords = dict(counters)
    for name, draws in layout.unpack(values).items():
        axes = layout.axes(name)
        variables[name] = (("chain", "draw", *axes), draws)
        coords |= {axis: np.array(labels, dtype=object) for axis, labels in axes.items()}
    groups = {"posterior": xr.Dataset(variables, coords, {"inference_library": "patchsim-bayes"})}
    if stats:
        statistics = {name: (("chain", "draw"), statistic) for name, statistic in stats.items()}
        groups["sample_stats"] = xr.Dataset(statistics, counters)
    return groups


def latent_group(latent: Latent, system: System) -> xr.Dataset:
    strata = [system.model.strata.label(index) for index in range(system.size)]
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


def _variable_name(stream: str) -> str:
    return stream.replace("/", "_")  # which NetCDF does not allow


def by_row(values: Sequence[np.ndarray], observed: pd.DataFrame) -> xr.Dataset:
    """`values` are (row,) or (chain, draw, row) for each stream. A row's place and time are coordinates.

    Those are named like `cases_patch`, and `cases_row` is the row's position in its stream.
    """
    variables = {}
    coords: dict[str, Any] = {
        axis: np.arange(length) for axis, length in zip(("chain", "draw"), values[0].shape[:-1], strict=False)
    }
    for stream_values, (stream, rows) in zip(values, observed.groupby("stream", sort=False), strict=True):
        name = _variable_name(stream)
        row_axis = f"{name}_row"
        variables[name] = (("chain", "draw", row_axis)[-stream_values.ndim :], stream_values)
        for key in ("patch", "group", "date", "time"):
            if key in rows and rows[key].notna().all():
                coords[f"{name}_{key}"] = (row_axis, rows[key].to_numpy())
        coords[row_axis] = np.arange(len(rows))
    return xr.Dataset(variables, coords)


def predictive_groups(streams: Sequence[Stream], replicates: Sequence[Floats], observed: pd.DataFrame) -> Groups:
    """`replicates` are (chain, draw, row). A value known only as an interval cannot be plotted, and is left out."""

    def typed(stream: Stream, values: Floats) -> np.ndarray:  # ArviZ plots whole numbers as counts
        return values.astype(np.int32) if stream.likelihood.counts and np.abs(values).max() < 2**31 else values

    groups = {"observed_data": [stream.values for stream in streams], "posterior_predictive": replicates}
    exact = {f"{_variable_name(stream.name)}_row": stream.exact for stream in streams}
    return {key: by_row([*map(typed, streams, by_stream)], observed).isel(exact) for key, by_stream in groups.items()}


def to_netcdf(groups: Groups) -> bytes:
    """`DataTree.to_netcdf` would write the same, but first imports Dask's scheduler if that is installed."""
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        for name, group in groups.items():
            group.dump_to_store(xr.backends.H5NetCDFStore(file.create_group(name), mode="w"))
    return buffer.getvalue()


def from_netcdf(raw: bytes) -> Groups:
    with xr.open_datatree(io.BytesIO(raw), engine="h5netcdf") as tree:
        return {str(label): child.to_dataset().load() for label, child in tree.children.items()}
