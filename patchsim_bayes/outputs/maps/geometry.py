"""The patches on a plane, with no more detail than a picture can show."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from patchsim_bayes.inputs.formats.geojson import polygons_in
from patchsim_bayes.inputs.structure.geography import Geography
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.outputs.maps.content import MapGeometry, Rings
from patchsim_bayes.outputs.maps.projection import centred_on, hammer
from patchsim_bayes.outputs.storage.stored_fit import StoredFit

_MOST_VERTICES = 120_000  # which take under 3 MB as JSON
_FINEST, _COARSEST = 2e-4, 1e-2  # tolerances, as shares of the map's extent
_LONGEST_EDGE = 2.0  # degrees. A longer one is divided, so that it bends as its parallel does


def geometry_of(stored: StoredFit) -> MapGeometry | None:
    geography = stored.project.geography
    return None if geography is None else projected(geography, stored.project.patches.strata.patches)


def projected(geography: Geography, patches: tuple[str, ...]) -> MapGeometry:
    has_shape = np.array([bool(parts) for parts in geography.shapes])
    shapes = [parts for parts in geography.shapes if parts]
    centres = np.where(has_shape[:, None], np.nan, geography.points)
    is_point = np.isfinite(centres[:, 0])
    if not geography.planar:
        projection: Callable[[Floats], Floats] | None = centred_on(np.vstack([centres[is_point], _vertices(shapes)]))
        if projection is None:
            projection = hammer
            shapes = [_cut_at_date_line(parts) for parts in shapes]
        centres[:, 0] = (centres[:, 0] + 180) % 360 - 180
        centres = projection(centres)
        shapes = [_on_plane(parts, projection) for parts in shapes]
    corners = np.vstack([centres[is_point], _vertices(shapes)])
    low, high = corners.min(axis=0), corners.max(axis=0)
    extent = float((high - low).max()) or 1.0
    decimals = int(np.ceil(-np.log10(extent * _FINEST / 4)))
    rings: list[Rings] = [()] * len(patches)
    for patch, parts in zip(np.flatnonzero(has_shape), _simplified(shapes, extent), strict=True):
        centres[patch] = _centre(parts[0])
        rings[patch] = tuple(ring.round(decimals) for part in parts for ring in _rings(part))
    margin = np.maximum(extent / 10 - (high - low), 0) / 2 + 10.0**-decimals
    left, bottom = (low - margin).tolist()
    right, top = (high + margin).tolist()
    return MapGeometry(patches, centres.round(decimals), tuple(rings), (left, bottom, right, top))


def _vertices(shapes: Sequence[Sequence[Any]]) -> Floats:
    if not shapes:
        return np.empty((0, 2))
    import shapely

    return shapely.get_coordinates([part for parts in shapes for part in parts])


def _cut_at_date_line(parts: Sequence[Any]) -> tuple[Any, ...]:
    from shapely import affinity, box

    moved = (affinity.translate(part, turn) for part in parts for turn in (-360, 0, 360))
    world = box(-180, -90, 180, 90)
    pieces = [piece for part in moved for piece in polygons_in(part.intersection(world))]
    return tuple(pieces or parts)


def _on_plane(parts: Sequence[Any], projection: Callable[[Floats], Floats]) -> tuple[Any, ...]:
    """The largest part first. Parts that overlap are joined, or an even-odd fill would leave the overlap empty."""
    import shapely

    if len(parts) > 1 and not shapely.MultiPolygon(parts).is_valid:
        parts = polygons_in(shapely.union_all(parts))
    flat = shapely.transform(shapely.segmentize(parts, _LONGEST_EDGE), projection)
    return tuple(flat[np.argsort(-shapely.area(flat), kind="stable")])


def _simplified(shapes: Sequence[Sequence[Any]], extent: float) -> list[list[Any]]:
    """Islets below the tolerance go, but every patch keeps its largest part."""
    if not shapes:
        return []
    import shapely

    parts = np.array([part for shape in shapes for part in shape])
    is_largest = np.array([index == 0 for shape in shapes for index in range(len(shape))])
    areas = shapely.area(parts)
    tolerance = _FINEST * extent
    while True:
        kept = is_largest | (areas > 4 * tolerance**2)
        simple = shapely.simplify(parts[kept], tolerance, preserve_topology=False)  # quick, but it may lose a part
        lost = shapely.is_empty(simple) | (shapely.get_type_id(simple) != shapely.GeometryType.POLYGON)
        simple[lost] = shapely.simplify(parts[kept][lost], tolerance)
        if shapely.get_num_coordinates(simple).sum() <= _MOST_VERTICES or tolerance > _COARSEST * extent:
            return [list(shape) for shape in np.split(simple, np.flatnonzero(is_largest[kept])[1:])]
        tolerance *= 2


def _rings(polygon: Any) -> list[Floats]:
    """Holes run against their shell, so that a fill by winding number leaves them empty too."""
    shell = _vertices_in_turn(polygon.exterior, anticlockwise=True)
    return [shell, *(_vertices_in_turn(hole, anticlockwise=False) for hole in polygon.interiors)]


def _vertices_in_turn(ring: Any, anticlockwise: bool) -> Floats:
    vertices = np.array(ring.coords)
    return vertices if ring.is_ccw == anticlockwise else vertices[::-1]


def _centre(polygon: Any) -> tuple[float, float]:
    point = polygon.centroid
    if not polygon.contains(point):
        point = polygon.representative_point()
    return point.x, point.y
