"""`Distances`: which patches are neighbours, and how far apart."""

import numpy as np

from patchsim_bayes.errors import quoted
from patchsim_bayes.inputs.config.setting import Fields, Setting
from patchsim_bayes.inputs.keys.structure import COORDINATE_KEYS, DISTANCE_ROLES, DISTANCE_TABLE_KEYS
from patchsim_bayes.inputs.structure.network import ends_of_edges
from patchsim_bayes.inputs.tables.numbers import numbers_in
from patchsim_bayes.inputs.tables.parts import refuse_parts
from patchsim_bayes.inputs.tables.patches import Merged, Patches
from patchsim_bayes.inputs.tables.populations import populations_in
from patchsim_bayes.inputs.tables.sources import Sources
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.inputs.tables.wide import matrix_as_long
from patchsim_bayes.model.expressions.coupling import Matrix
from patchsim_bayes.model.expressions.graph import Floats

MAX_PAIRS = 20_000_000
_EARTH_RADIUS_KM = 6371.0088


def read_distances(setting: Setting, patches: Patches, sources: Sources) -> Matrix:
    """Between patches, with a row for each target and a column for each source."""
    if not isinstance(setting.value, dict) or any(key.lower() == "file" for key in setting.value):
        return _from_table(setting, patches, sources)
    fields = setting.fields(COORDINATE_KEYS)
    axes = fields.keys() - {"cutoff"}
    if patches.table is None or axes not in ({"x", "y"}, {"latitude", "longitude"}):
        setting.fail("it needs two columns of a PatchFile.", "Give x and y, or latitude and longitude; or give a file.")
    return _from_coordinates(setting, fields, patches)


def _cutoff(fields: Fields) -> float:
    return fields["cutoff"].number(above=0) if "cutoff" in fields else np.inf


def _from_table(setting: Setting, patches: Patches, sources: Sources) -> Matrix:
    """A pair that is listed one way only is as far apart the other way."""
    size = len(patches.strata.patches)
    table = sources.table(setting, DISTANCE_TABLE_KEYS, lambda wide: matrix_as_long(wide, DISTANCE_ROLES, patches.ids))
    ends = ends_of_edges(table, patches)
    table.refuse_repeats(ends, "Keep one row.")
    for column, patch in ends.items():
        remedy = "Give a row for each pair of new ids, or coordinates in the PatchFile."
        refuse_parts(table, {column: patch}, "distances do not add up", remedy)
    source = ends[table.column("source")]
    target = ends[table.column("target")]
    distances = numbers_in(table, table.column("distance"))
    remedy = "Give a distance above 0, or merge the two patches."
    table.refuse((distances == 0) & (source != target), table.column("distance"), "is 0 between two patches.", remedy)
    rows = np.append(target, source)
    columns = np.append(source, target)
    distances = np.tile(distances, 2)
    _, first = np.unique(rows * size + columns, return_index=True)
    kept = first[(rows[first] != columns[first]) & (distances[first] <= _cutoff(table.options))]
    return Matrix(size, rows[kept], columns[kept], distances[kept])


def _from_coordinates(setting: Setting, fields: Fields, patches: Patches) -> Matrix:
    from scipy.spatial import KDTree

    table = patches.rows.table
    reach = _cutoff(fields)
    columns = {key: table.chosen(column) for key, column in fields.items() if key != "cutoff"}
    values = {key: numbers_in(table, column, negative=True) for key, column in columns.items()}
    on_globe = "latitude" in fields
    if on_globe:
        table.refuse(np.abs(values["latitude"]) > 90, columns["latitude"], "is not a latitude.", "Give it in degrees.")
        north, east = np.radians([values["latitude"], values["longitude"]])
        points = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
        reach = 2 * np.sin(min(reach / _EARTH_RADIUS_KM, np.pi) / 2) + 1e-12  # as a chord
    else:
        points = np.column_stack([values["x"], values["y"]])
    if patches.merged and patches.table:
        table = patches.table
        points = _centres(points, patches.merged, on_globe)
    tree = KDTree(points)
    count = tree.count_neighbors(tree, reach)
    if count > MAX_PAIRS:
        setting.fail(f"there are {count:,} pairs of neighbours, and the limit is {MAX_PAIRS:,}.", "Lower the cutoff.")
    one, other = np.unique(tree.query_pairs(reach, output_type="ndarray"), axis=0).astype(np.intp).T
    distances = np.linalg.norm(points[one] - points[other], axis=1)
    if (distances == 0).any():
        pair = np.argmax(distances == 0)
        _refuse_one_point(table, patches, one[pair], other[pair])
    if on_globe:
        distances = 2 * _EARTH_RADIUS_KM * np.arcsin(np.minimum(distances / 2, 1))
    return Matrix(len(points), np.append(one, other), np.append(other, one), np.tile(distances, 2))


def _refuse_one_point(table: Table, patches: Patches, first: int, second: int) -> None:
    ids = patches.strata.patches
    line = table.line(table.cells.index[first])
    cause = f"patch {quoted(ids[second])} is at a distance of 0 from patch {quoted(ids[first])}, on {line}."
    table.fail(second, cause, "Move one of them a little, or merge the two.")


def _centres(points: Floats, merged: Merged, on_globe: bool) -> Floats:
    """A patch that `rename` makes of several lies at the centre of their population."""
    people = np.maximum(populations_in(merged.table), 1e-9)
    sums = np.column_stack([np.bincount(merged.patch, people * axis) for axis in points.T])
    divisors = np.linalg.norm(sums, axis=1) if on_globe else np.bincount(merged.patch, people)
    return sums / divisors[:, None]
