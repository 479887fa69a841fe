"""Where the patches lie: the shapes of `Map`, or else points from the patch file's columns."""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from patchsim_bayes.errors import counted, listed, nearest, quoted
from patchsim_bayes.inputs.config.setting import Fields, Setting
from patchsim_bayes.inputs.formats.geojson import Feature, as_geojson, features_of, parts_of, read_document
from patchsim_bayes.inputs.formats.ids import as_id
from patchsim_bayes.inputs.formats.map_files import Layer, read_layer
from patchsim_bayes.inputs.formats.projections import in_degrees
from patchsim_bayes.inputs.keys.structure import MAP_KEYS
from patchsim_bayes.inputs.tables.numbers import floats_in
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.sources import MAX_TABLE_BYTES, Sources
from patchsim_bayes.inputs.tables.table import Mask, Table
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.expressions.graph import Floats

SUFFIX = ".geojson"  # of the file in a stored result
_FEATURE_ID = "id"  # for the id that a feature has beside its properties
_LONGITUDES = ("longitude", "lon", "long", "lng")
_LATITUDES = ("latitude", "lat")


@dataclass(frozen=True, eq=False)
class Geography:
    points: Floats  # (patch, 2): longitude and latitude in degrees, NaN where none is given
    shapes: tuple[tuple[Any, ...], ...]  # for each patch, its shapely polygons in degrees
    planar: bool = False  # whether the points are the x and y of `Distances` instead


def read_geography(config: Fields, patches: Patches, sources: Sources) -> Geography | None:
    notices = sources.notices
    count = len(patches.strata.patches)
    points, columns, planar = _points(config, patches, notices)
    if "Map" in config:
        return _from_file(config["Map"], patches, sources, np.full((count, 2), np.nan) if planar else points)
    placed = int(np.isfinite(points[:, 0]).sum())
    if not placed:
        return None
    notices.note(f"Maps show {counted(placed, 'patch as a point', 'patches as points')}, at {' and '.join(columns)}.")
    return Geography(points, ((),) * count, planar)


def _points(config: Fields, patches: Patches, notices: Notices) -> tuple[Floats, list[str], bool]:
    """With their two columns, and whether they are planar.

    A config need not have meant its columns for a map, so a fault in them is only a warning.
    """
    table = patches.table
    nowhere = np.full((len(patches.strata.patches), 2), np.nan)
    columns, planar = ([], False) if table is None else _coordinate_columns(config, table)
    if table is None or not columns:
        return nowhere, [], False
    try:
        points = np.column_stack([floats_in(table, column) for column in columns])
    except ValueError as error:
        notices.warn(f"maps cannot use {' and '.join(columns)}. {error}".replace("\n", " "))
        return nowhere, [], False
    off_the_globe = (np.abs(points[:, 0]) > 360) | (np.abs(points[:, 1]) > 90)
    if not planar and off_the_globe.any():
        notices.warn(
            f"{table.place_of(off_the_globe)}: {' and '.join(columns)} are not degrees on the globe, so maps do not "
            "use them. Check that the two are not swapped or projected."
        )
        return nowhere, [], False
    lacking = ~np.isfinite(points.sum(axis=1))
    if lacking.any() and "Map" not in config:
        notices.warn(
            f"{table.place_of(lacking)}: maps leave out {counted(lacking.sum(), 'patch', 'patches')} with no number "
            f"for {' or '.join(columns)}. Fill those in to show them."
        )
    return np.where(lacking[:, None], np.nan, points), columns, planar


def _coordinate_columns(config: Fields, table: Table) -> tuple[list[str], bool]:
    """Two or none, and whether they are planar. Degrees come first, whether `Distances` names them or their headers."""
    distances = config["Distances"].value if "Distances" in config else None
    entries = distances if isinstance(distances, dict) else {}
    named = {key.lower(): entry for key, entry in entries.items() if isinstance(entry.value, str) and entry.value}
    if {"longitude", "latitude"} <= named.keys():
        return [table.chosen(named["longitude"]), table.chosen(named["latitude"])], False
    headers = {column.lower(): column for column in table.cells.columns.drop_duplicates(keep=False)}
    longitudes = [headers[spelling] for spelling in _LONGITUDES if spelling in headers]
    latitudes = [headers[spelling] for spelling in _LATITUDES if spelling in headers]
    if longitudes and latitudes:
        return [longitudes[0], latitudes[0]], False
    if {"x", "y"} <= named.keys():
        return [table.chosen(named["x"]), table.chosen(named["y"])], True
    return [], False


def map_fields(setting: Setting) -> Fields:
    return setting.fields(MAP_KEYS) if isinstance(setting.value, dict) else {"file": setting}


def _from_file(setting: Setting, patches: Patches, sources: Sources, points: Floats) -> Geography:
    fields = map_fields(setting)
    source = fields["file"].text("a map's path")
    notices = sources.notices
    layer = _layer(fields, sources, source)
    key = _id_property(fields.get("patch"), setting, layer.features, patches, source)
    by_patch: dict[int, list[Feature]] = defaultdict(list)
    for feature, position in zip(layer.features, _positions(layer.features, key, patches), strict=True):
        by_patch[position].append(feature)
    of_no_patch = by_patch.pop(-1, [])
    if layer.needs_converting:
        by_patch = _converted(by_patch, key, layer.crs, fields, sources)
    geography = _with_shapes(points, by_patch, patches)

    has_shape = np.array([bool(polygons) for polygons in geography.shapes])
    is_shown = has_shape | np.isfinite(geography.points[:, 0])
    if not is_shown.any():
        setting.fail(f"no feature of {source} that names a patch has a shape.", "Export it with its geometry.")
    shown = counted(is_shown.sum(), "patch", "patches")
    notices.note(f"{source}: maps show {shown}, matched by the features' {quoted(key)}.")
    if of_no_patch:
        ids = listed((quoted(_id_of(feature, key)) for feature in of_no_patch), 5)
        notices.note(f"{source}: maps leave out {counted(len(of_no_patch), 'feature')} of no patch: {ids}.")
    joined = [quoted(patches.strata.patches[patch]) for patch, features in by_patch.items() if len(features) > 1]
    if joined:
        notices.note(f"{source}: features that share an id are joined, for {listed(joined, 5)}.")
    if not is_shown.all():
        notices.warn(f"{source}: maps leave out {_without_shapes(~is_shown, patches, key)}")
    is_point = is_shown & ~has_shape
    if is_point.any() and has_shape.any():
        notices.note(f"{source}: maps put a point for {_without_shapes(is_point, patches, key)}")
    return geography


def _with_shapes(points: Floats, by_patch: dict[int, list[Feature]], patches: Patches) -> Geography:
    """A patch whose features have no polygon lies at their first point."""
    ids = patches.strata.patches
    points = points.copy()
    shapes: list[tuple[Any, ...]] = [()] * len(ids)
    for patch, features in by_patch.items():
        parts = [part for feature in features for part in parts_of(feature, f"{feature.place} ({quoted(ids[patch])})")]
        shapes[patch] = tuple(part for part in parts if part.geom_type == "Polygon")
        if parts and not shapes[patch]:
            points[patch] = parts[0].x, parts[0].y
    return Geography(points, tuple(shapes))


def _without_shapes(among: Mask, patches: Patches, key: str) -> str:
    ids = listed((quoted(patches.strata.patches[patch]) for patch in np.flatnonzero(among)), 5)
    remedy = f"Check the features' {quoted(key)}, or add the shapes."
    return f"{counted(among.sum(), 'patch', 'patches')} with no shape: {ids}. {remedy}"


def _layer(fields: Fields, sources: Sources, source: str) -> Layer:
    """A result stores GeoJSON in degrees whatever the file was, so that it opens without the `maps` extra."""
    if sources.is_stored:
        return Layer(features_of(read_document(sources.bytes_of(fields["file"], SUFFIX), source), source))
    layer = read_layer(sources.path_of(fields["file"]), fields, MAX_TABLE_BYTES)
    if layer.geojson and not layer.needs_converting:
        sources.keep(fields["file"], layer.geojson, SUFFIX)
    return layer


def _converted(
    by_patch: dict[int, list[Feature]], key: str, crs: str | None, fields: Fields, sources: Sources
) -> dict[int, list[Feature]]:
    """Only the patches' own shapes and ids are converted and stored, since a file may cover the world."""
    positions = [position for position, features in by_patch.items() for _ in features]
    features = [replace(feature, properties={key: _id_of(feature, key)}) for feature in chain(*by_patch.values())]
    features = in_degrees(features, crs, fields.get("crs", fields["file"]), sources.notices)
    sources.keep(fields["file"], as_geojson(features), SUFFIX)
    converted = defaultdict(list)
    for position, feature in zip(positions, features, strict=True):
        converted[position].append(feature)
    return converted


def _id_of(feature: Feature, key: str) -> str:
    value = feature.properties.get(key)
    if value is None and key == _FEATURE_ID:
        value = feature.id
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return as_id(str(value).strip()) if isinstance(value, str | int | float) else ""


def _positions(features: list[Feature], key: str, patches: Patches) -> list[int]:
    """Of each feature's patch, or -1. A file that has both 1 and 01 has not lost its zeros."""
    ids = [_id_of(feature, key) for feature in features]
    present = set(ids)
    positions = []
    for feature_id in ids:
        position = patches.ids.position(feature_id)
        patch_id = patches.strata.patches[position]
        is_anothers = patch_id != feature_id and patch_id in present
        positions.append(-1 if is_anothers else position)
    return positions


def _id_property(
    given: Setting | None, setting: Setting, features: list[Feature], patches: Patches, source: str
) -> str:
    keys = list(dict.fromkeys(key for feature in features for key in feature.properties))
    if _FEATURE_ID not in keys and any(feature.id is not None for feature in features):
        keys.append(_FEATURE_ID)
    usual = "patch" if "patch" in keys else _FEATURE_ID
    wanted = given.text("a property's name") if given else usual
    in_any_case = (key for key in keys if key.lower() == wanted.lower())
    key = wanted if wanted in keys else next(in_any_case, None)
    if key is not None and max(_positions(features, key, patches)) >= 0:
        return key
    offer = _offer_of_best_property(features, keys, patches)
    if key is None:
        cause = f"the features of {source} have no property {quoted(wanted if given else 'patch')}."
        choices = f"Theirs are {listed(map(quoted, keys))}." if keys else "Give each feature its patch's id."
        (given or setting).fail(cause, offer or nearest(wanted, keys) + choices)
    ids = listed((quoted(_id_of(feature, key)) for feature in features), 3)
    known = listed(map(quoted, patches.strata.patches), 3)
    cause = f"no {quoted(key)} in {source} is a patch's id. It has {ids}, and {patches.source} has {known}."
    (given or setting).fail(cause, offer or "Name the property that holds the ids with `patch`.")


def _offer_of_best_property(features: list[Feature], keys: list[str], patches: Patches) -> str:
    """Empty if none matches any patch."""
    matches = {key: len(set(_positions(features, key, patches)) - {-1}) for key in keys[:200]}
    best = max(matches, key=matches.__getitem__, default="")
    if not best or not matches[best]:
        return ""
    return f"{quoted(best)} matches {counted(matches[best], 'patch', 'patches')}, so write `patch: {best}`."
