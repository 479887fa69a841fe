"""Shapes in any coordinate reference system to longitude and latitude, by pyproj."""

import json
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from patchsim_bayes.errors import InputError, quoted
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.formats.geojson import Feature
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.expressions.graph import Floats

_DECIMALS = 7  # of a degree, which is about a centimetre


def from_extra(module: str, place: str, need: str) -> Any:
    """A module of the `maps` extra. `need` says what it is wanted for."""
    try:
        return import_module(module)
    except ImportError:
        remedy = (
            'Install the extra: pip install ".[maps]" in the project\'s folder. '
            "Or export the map as GeoJSON in longitude and latitude (EPSG:4326)."
        )
        raise InputError(place, f"{need} needs the `maps` extra, which is not installed.", remedy) from None


def in_degrees(features: list[Feature], crs: str | None, setting: Setting, notices: Notices) -> list[Feature]:
    """With GeoJSON geometries in WGS 84. `setting` is the key that gave the system, or else the file."""
    transformer = _transformer(crs, setting) if crs else None
    if transformer is None:
        notices.note(f"{setting.text()} has no coordinate reference system, so it is read as longitude and latitude.")
    return [replace(feature, geometry=_geometry(feature, transformer)) for feature in features]


def _transformer(crs: str, setting: Setting) -> Any:
    """None for a system that is not tied to the globe, which is how a GeoPackage says that it has none."""
    pyproj = from_extra("pyproj", setting.place, "a map with a coordinate reference system of its own")
    try:
        system = pyproj.CRS.from_user_input(crs)
        return None if system.is_engineering else pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        cause = f"the coordinate reference system {quoted(crs)} is not known."
        setting.fail(cause, "Give its EPSG code under Map, as in `crs: EPSG:27700`.")


def _geometry(feature: Feature, transformer: Any) -> Any:
    import shapely

    def transformed(positions: Floats) -> Floats:
        degrees = np.column_stack(transformer.transform(*positions.T))
        if not np.isfinite(degrees).all() or (np.abs(degrees[:, 1]) > 90.001).any():
            cause = "its coordinates lie off the globe in the map's coordinate reference system."
            raise InputError(feature.place, cause, "Give the right one under Map, as in `crs: EPSG:27700`.")
        return degrees.round(_DECIMALS)

    if feature.geometry is None:
        return None
    try:
        is_binary = isinstance(feature.geometry, bytes)
        shape = shapely.from_wkb(feature.geometry) if is_binary else shapely.geometry.shape(feature.geometry)
        return json.loads(shapely.to_geojson(shapely.transform(shape, transformed) if transformer else shape))
    except InputError:
        raise
    except (shapely.errors.ShapelyError, ValueError, TypeError, LookupError, AttributeError, NotImplementedError):
        raise InputError(feature.place, "its geometry is broken.", "Export the file again.") from None
