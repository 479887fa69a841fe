"""GeoJSON (RFC 7946) to features, and their geometries to valid shapely ones in degrees."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from patchsim_bayes.errors import InputError, quoted
from patchsim_bayes.inputs.formats.text import decode
from patchsim_bayes.model.expressions.graph import Floats

_NAME_THE_CRS = "Give its coordinate reference system under Map, as in `crs: EPSG:27700`."
_ROUNDING = 1e-3  # degrees by which a file may overshoot a pole or the date line


@dataclass(frozen=True)
class Feature:
    place: str
    id: Any
    properties: dict[str, Any]
    geometry: Any  # as GeoJSON has it, or else as well-known binary


def read_document(raw: bytes, source: str) -> dict[str, Any]:
    """Of GeoJSON or TopoJSON. Any other JSON value gives an empty document."""
    formats = "A map is GeoJSON, TopoJSON, a GeoPackage, or a shapefile, which may be zipped."
    try:
        document = json.loads(decode(raw, source))
    except json.JSONDecodeError as error:
        cause = f"this is not valid GeoJSON ({error.msg.removesuffix(' at')} at column {error.colno})."
        remedy = f"If the file was cut short, fetch it again. {formats}"
        raise InputError(f"{source}, line {error.lineno}", cause, remedy) from None
    except (ValueError, RecursionError):
        raise InputError(source, "this is not a map that can be read.", formats) from None
    return document if isinstance(document, dict) else {}


def features_of(document: dict[str, Any], source: str) -> list[Feature]:
    kind = document.get("type")
    members = document.get("features") if kind == "FeatureCollection" else None
    if kind == "Feature":
        members = [document]
    if not isinstance(members, list) or not members:
        remedy = "Give a GeoJSON FeatureCollection, with a feature for each patch."
        raise InputError(source, "the file holds no GeoJSON features.", remedy)
    features = []
    for number, member in enumerate(members, start=1):
        place = f"{source}, feature {number}"
        properties = _member(member, "properties") or {}
        if not isinstance(member, dict) or not isinstance(properties, dict):
            raise InputError(place, "this is not a GeoJSON feature.", "Export the file again.")
        features.append(Feature(place, member.get("id"), properties, member.get("geometry")))
    return features


def crs_of(document: dict[str, Any]) -> str | None:
    """The coordinate reference system that a file names, as those from before RFC 7946 may."""
    if code := _member(document, "crs", "properties", "code"):
        return f"EPSG:{code}"
    name = _member(document, "crs", "properties", "name")
    return name if isinstance(name, str) else None


def is_beyond_degrees(feature: Feature) -> bool:
    """Judged by its first position."""
    position = feature.geometry
    while True:
        match position:
            case [int() | float() as east, int() | float() as north, *_]:
                return bool(_is_outside(east, north))
            case {"coordinates": inner} | {"geometries": inner} | [inner, *_]:
                position = inner
            case _:
                return False


def _is_outside(east: Any, north: Any) -> Any:
    return (abs(east) > 360 + _ROUNDING) | (abs(north) > 90 + _ROUNDING)


def as_geojson(features: list[Feature]) -> bytes:
    members = [
        {"type": "Feature", "properties": feature.properties, "geometry": feature.geometry} for feature in features
    ]
    return json.dumps({"type": "FeatureCollection", "features": members}, separators=(",", ":")).encode()


def _member(value: Any, *keys: str) -> Any:
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def parts_of(feature: Feature, place: str) -> list[Any]:
    """Its polygons and points. An outline that crosses itself is mended, and a null geometry has no parts."""
    try:
        return _parts(feature.geometry, place)
    except InputError:
        raise
    except (TypeError, ValueError, KeyError, IndexError, OverflowError, RecursionError):
        remedy = "A ring needs three or more positions, each [longitude, latitude]. Export the file again."
        raise InputError(place, "its geometry is broken.", remedy) from None


def _parts(geometry: Any, place: str) -> list[Any]:
    import shapely

    if geometry is None:
        return []
    kind = geometry["type"]
    if kind == "GeometryCollection":  # in which clipping leaves stray lines
        members = [member for member in geometry["geometries"] if "LineString" not in member["type"]]
        return [part for member in members for part in _parts(member, place)]
    if kind not in ("Point", "MultiPoint", "Polygon", "MultiPolygon"):
        raise InputError(place, f"its geometry is a {quoted(kind)}.", "Give each patch polygons or a point.")
    members = geometry["coordinates"] if kind.startswith("Multi") else [geometry["coordinates"]]
    members = [member for member in members if len(member)]
    if kind.endswith("Point"):
        return list(shapely.points(_degrees(members, place))) if members else []
    polygons = []
    for rings in members:
        shell, *holes = (_unwrapped(_degrees(ring, place)) for ring in rings)
        holes = [_moved_to_shell(hole, shell) for hole in holes]
        polygons += polygons_in(shapely.make_valid(shapely.Polygon(shell, holes)))
    return polygons


def _moved_to_shell(hole: Floats, shell: Floats) -> Floats:
    """By whole turns of the globe, since each ring is unwrapped on its own."""
    middle = (shell[:, 0].min() + shell[:, 0].max()) / 2
    turns = np.round((middle - hole[0, 0]) / 360)
    return hole + np.array([360 * turns, 0])


def polygons_in(geometry: Any) -> list[Any]:
    if geometry.geom_type == "Polygon":
        return [] if geometry.is_empty else [geometry]
    return [part for member in getattr(geometry, "geoms", ()) for part in polygons_in(member)]


def _degrees(positions: Any, place: str) -> Floats:
    """(position, 2), without any altitude."""
    degrees = np.array([position[:2] for position in positions], dtype=float)
    if degrees.shape != (len(positions), 2) or not np.isfinite(degrees).all():
        raise ValueError
    outside = _is_outside(*degrees.T)
    if outside.any():
        east, north = degrees[outside.argmax()]
        fault = f"[{east:.10g}, {north:.10g}] is not a longitude and latitude in degrees"
        if abs(east) <= 90 and abs(north) <= 180:
            remedy = f"GeoJSON puts the longitude first, so swap the two. Or it is projected. {_NAME_THE_CRS}"
            raise InputError(place, f"{fault}.", remedy)
        raise InputError(place, f"{fault}, so the map looks projected.", _NAME_THE_CRS)
    return degrees


def _unwrapped(ring: Floats) -> Floats:
    """A ring that steps from 179 to -179 goes on to 181. One that goes round the globe is left as it is."""
    if len(ring) < 3:
        raise ValueError
    if np.ptp(ring[:, 0]) <= 180:
        return ring
    east = np.unwrap(np.append(ring[:, 0], ring[0, 0]), period=360)
    return np.column_stack([east[:-1], ring[:, 1]]) if abs(east[-1] - east[0]) < 1 and np.ptp(east) else ring
