"""Draws as datasets in ArviZ's layout, and those as the bytes of a NetCDF file."""

import io
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from patchsim_bayes.forecasting.latent import Latent
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.model.spec.layout import Layout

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


def log_likelihood_group(values: Sequence[Floats], observed: pd.DataFrame, chains: int) -> xr.Dataset:
    """`values` are (draw, row) for each stream. A row's place and time are coordinates, such as `cases_patch`."""
    variables, coords = {}, {"chain": np.arange(chains), "draw": np.arange(len(values[0]) // chains)}
    for own, (text, rows) in zip(values, observed.groupby("stream", sort=False), strict=True):
        text = text.replace("/", "_")  # which NetCDF does not allow
        variables[text] = (("chain", "draw", f"{text}_row"), own.reshape(chains, -1, own.shape[-1]))
        keys = (key for key in ("patch", "group", "date", "time") if key in rows and rows[key].notna().all())
        coords |= {f"{text}_{key}": (f"{text}_row", rows[key].to_numpy()) for key in keys}  # type: ignore[misc]
    return xr.Dataset(variables, coords)


def to_netcdf(groups: Groups) -> bytes:
    buffer = io.BytesIO()
    xr.DataTree.from_dict(groups).to_netcdf(buffer, engine="h5netcdf")
    return buffer.getvalue()


def from_netcdf(raw: bytes) -> Groups:
    with xr.open_datatree(io.BytesIO(raw), engine="h5netcdf") as tree:
        return {str(label): child.to_dataset().load() for label, child in tree.children.items()}
