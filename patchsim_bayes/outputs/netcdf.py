"""Draws as datasets in ArviZ's layout, and those as the bytes of a NetCDF file."""

import io
from collections.abc import Mapping

import numpy as np
import xarray as xr

from patchsim_bayes.forecasting.latent import Latent
from patchsim_bayes.model.expression import Floats
from patchsim_bayes.model.layout import Layout
from patchsim_bayes.model.system import System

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
    coords = {
        "path": latent.draws,
        "time": latent.times,
        "quantity": np.array(latent.rows, object),
        "stratum": np.array(strata, object),
    }
    group = xr.Dataset({"value": (tuple(coords), latent.values)}, coords)
    group["value"].encoding = {"zlib": True, "complevel": 1}
    return group


def latent_from(groups: Groups) -> Latent | None:
    group = groups.get("latent")
    if group is None:
        return None
    draws, times, rows, values = (group[key].to_numpy() for key in ("path", "time", "quantity", "value"))
    return Latent(draws, times, tuple(rows), values)


def to_netcdf(groups: Groups) -> bytes:
    buffer = io.BytesIO()
    xr.DataTree.from_dict(groups).to_netcdf(buffer, engine="h5netcdf")
    return buffer.getvalue()


def from_netcdf(raw: bytes) -> Groups:
    with xr.open_datatree(io.BytesIO(raw), engine="h5netcdf") as tree:
        return {str(label): child.to_dataset().load() for label, child in tree.children.items()}
