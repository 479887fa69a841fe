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
from patchsim_bayes.inputs.tables.numbers import floats_in
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.sources import MAX_TABLE_BYTES, Sources
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.expressions.graph import Floats

SUFFIX = ".geojson"  # of the file in a stored result
_KEYS = ("file", "patch", "layer", "crs")
_OWN_ID = "id"
_SPELLINGS = (("longitude", "lon", "long", "lng"), ("latitude", "lat"))


@dataclass(frozen=True, eq=False)
class Geography:
    points: Floats  # (patch, 2): longitude and latitude in degrees, NaN where none is given
    shapes: tuple[tuple[Any, ...], ...]  # for each patch, its shapely polygons in degrees
    planar: bool = False  # whether the points are the x and y of `Distances` instead


def read_geography(config: Fields, patches: Patches, sources: Sources) -> Geography | None:
    notices, count = sources.notices, len(patches.strata.patches)
    points, columns, planar = _points(config, patches, notices)
    if "Map" in config:
        return _from_file(config["Map"], patches, sources, np.full((count, 2), np.nan) if planar else points)
    if not (placed := int(np.isfinite(points[:, 0]).sum())):
        return None
    notices.note(f"Maps show {counted(placed, 'patch as a point', 'patches as points')}, at {' and '.join(columns)}.")
    return Geography(points, ((),) * count, planar)


def _points(config: Fields, patches: Patches, notices: Notices) -> tuple[Floats, list[str], bool]:
    """A config need not have meant its columns for a map, so a fault in them is only a warning."""
    table, points = patches.table, np.full((len(patches.strata.patches), 2), np.nan)
    if table is None:
        return points, [], False
    distances = config["Distances"].value if "Distances" in config else None
    named = {key.lower(): each for key, each in distances.items() if each.value} if isinstance(distances, dict) else {}
    own = {each.lower(): each for each in table.cells.columns.drop_duplicates(keep=False)}
    planar = False
    if {"longitude", "latitude"} <= named.keys():
        columns = [table.chosen(named["longitude"]), table.chosen(named["latitude"])]
    elif all(spelt := [next(filter(None, map(own.get, each)), "") for each in _SPELLINGS]):
        columns = spelt
    elif planar := {"x", "y"} <= named.keys():
        columns = [table.chosen(named["x"]), table.chosen(named["y"])]
    else:
        return points, [], False
    try:
        found = np.column_stack([floats_in(table, each) for each in columns])
    except ValueError as error:
        notices.warn(f"maps cannot use {' and '.join(columns)}. {error}".replace("\n", " "))
        return points, [], False
    if not planar and (outside := (np.abs(found[:, 0]) > 360) | (np.abs(found[:, 1]) > 90)).any():
        notices.warn(
            f"{table.place_of(outside)}: {' and '.join(columns)} are not degrees on the globe, so maps do not use "
            "them. Check that the two are not swapped or projected."
        )
        return points, [], False
    if (lacking := ~np.isfinite(found.sum(axis=1))).any() and "Map" not in config:
        notices.warn(
            f"{table.place_of(lacking)}: maps leave out {counted(lacking.sum(), 'patch', 'patches')} with no number "
            f"for {' or '.join(columns)}. Fill those in to show them."
        )
    return np.where(lacking[:, None], np.nan, found), columns, planar


def map_fields(setting: Setting) -> Fields:
    return setting.fields(_KEYS, ["file"]) if isinstance(setting.value, dict) else {"file": setting}


def _from_file(setting: Setting, patches: Patches, sources: Sources, points: Floats) -> Geography:
    fields = map_fields(setting)
    source, notices, known = fields["file"].text("a map's path"), sources.notices, patches.strata.patches
    layer = _layer(fields, sources, source)
    key = _id_property(fields.get("patch"), setting, layer.features, patches, source)
    by_patch: dict[int, list[Feature]] = defaultdict(list)
    for feature, position in zip(layer.features, _positions(layer.features, key, patches), strict=True):
        by_patch[position].append(feature)
    others, points, shapes = by_patch.pop(-1, []), points.copy(), list[tuple[Any, ...]]([()] * len(known))
    if layer.needs_converting:
        by_patch = _converted(by_patch, key, layer.crs, fields, sources)
    for position, own in by_patch.items():
        parts = [part for each in own for part in parts_of(each, f"{each.place} ({quoted(known[position])})")]
        shapes[position] = tuple(each for each in parts if each.geom_type == "Polygon")
        if parts and not shapes[position]:
            points[position] = parts[0].x, parts[0].y
    shaped, has_point = np.array([*map(bool, shapes)]), np.isfinite(points[:, 0])
    if not (shaped | has_point).any():
        setting.fail(f"no feature of {source} that names a patch has a shape.", "Export it with its geometry.")
    placed = counted((shaped | has_point).sum(), "patch", "patches")
    notices.note(f"{source}: maps show {placed}, matched by the features' {quoted(key)}.")
    if others:
        ids = listed((quoted(_id_of(each, key)) for each in others), 5)
        notices.note(f"{source}: maps leave out {counted(len(others), 'feature')} of no patch: {ids}.")
    if several := [quoted(known[position]) for position, own in by_patch.items() if len(own) > 1]:
        notices.note(f"{source}: features that share an id are joined, for {listed(several, 5)}.")
    for among, fate in ((~shaped & ~has_point, "leave out"), (~shaped & has_point & shaped.any(), "put a point for")):
        if among.any():
            ids = listed((quoted(known[each]) for each in np.flatnonzero(among)), 5)
            tell = notices.warn if fate == "leave out" else notices.note
            tell(
                f"{source}: maps {fate} {counted(among.sum(), 'patch', 'patches')} with no shape: {ids}. "
                f"Check the features' {quoted(key)}, or add the shapes."
            )
    return Geography(points, tuple(shapes))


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
    value = feature.id if value is None and key == _OWN_ID else value
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    return as_id(str(value).strip()) if isinstance(value, str | int | float) else ""


def _positions(features: list[Feature], key: str, patches: Patches) -> list[int]:
    """A file that has both 1 and 01 has not lost its zeros."""
    ids, known = [_id_of(each, key) for each in features], patches.strata.patches
    found, present = [patches.ids.position(each) for each in ids], set(ids)
    return [-1 if known[at] != text and known[at] in present else at for text, at in zip(ids, found, strict=True)]


def _id_property(
    given: Setting | None, setting: Setting, features: list[Feature], patches: Patches, source: str
) -> str:
    keys = list(dict.fromkeys(key for each in features for key in each.properties))
    keys += [_OWN_ID] if _OWN_ID not in keys and any(each.id is not None for each in features) else []
    wanted = given.text("a property's name") if given else "patch" if "patch" in keys else _OWN_ID
    key = wanted if wanted in keys else next((each for each in keys if each.lower() == wanted.lower()), None)
    if key is not None and max(_positions(features, key, patches)) >= 0:
        return key
    matches = {each: len(set(_positions(features, each, patches)) - {-1}) for each in keys[:200]}
    best = max(matches, key=matches.__getitem__) if any(matches.values()) else None
    offer = best and f"{quoted(best)} matches {counted(matches[best], 'patch', 'patches')}, so write `patch: {best}`."
    if key is None:
        cause = f"the features of {source} have no property {quoted(wanted if given else 'patch')}."
        choices = f"Theirs are {listed(map(quoted, keys))}." if keys else "Give each feature its patch's id."
        (given or setting).fail(cause, offer or nearest(wanted, keys) + choices)
    ids, known = listed((quoted(_id_of(each, key)) for each in features), 3), map(quoted, patches.strata.patches)
    cause = f"no {quoted(key)} in {source} is a patch's id. It has {ids}, and {patches.source} has {listed(known, 3)}."
    (given or setting).fail(cause, offer or "Name the property that holds the ids with `patch`.")
