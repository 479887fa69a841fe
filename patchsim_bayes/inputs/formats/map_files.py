"""The features of a map in any format. GeoJSON is read directly, and the others by pyogrio."""

import io
import json
import math
import warnings
import zipfile
import zlib
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

from patchsim_bayes.errors import InputError, listed, nearest, quoted
from patchsim_bayes.inputs.config.setting import Fields
from patchsim_bayes.inputs.formats.geojson import Feature, crs_of, features_of, is_beyond_degrees, read_document
from patchsim_bayes.inputs.formats.projections import from_extra
from patchsim_bayes.inputs.formats.text import read_bytes

_ZIP, _SHAPEFILE, _GEOPACKAGE = b"PK\x03\x04", b"\x00\x00\x27\x0a", b"SQLite format 3"  # their first bytes
_SIDE_FILES = {".shx": "the index of its shapes", ".dbf": "their ids"}
_OPTIONAL_SIDE_FILES = (".prj", ".cpg")
_ZIPPED_MAPS = (".shp", ".gpkg", ".geojson", ".topojson")

Parts = Mapping[str, bytes]  # a map's file and its side files, by suffix


@dataclass(frozen=True)
class Layer:
    features: list[Feature]
    crs: str | None = None  # of their coordinates
    needs_converting: bool = False  # to be GeoJSON in longitude and latitude
    geojson: bytes | None = None  # the file, if it is GeoJSON


def read_layer(path: Path, fields: Fields, limit: int) -> Layer:
    """`fields` are those of `Map`, and `limit` is in bytes."""
    source = fields["file"].text()
    raw = read_bytes(path, fields["file"].place, limit)
    if raw.startswith(_ZIP):
        layer = _from_zip(raw, fields, source, limit)
    else:
        layer = _from_file(raw, _side_files(path, limit) if raw.startswith(_SHAPEFILE) else {}, fields, source)
    if "crs" in fields:
        return replace(layer, crs=fields["crs"].text("a code such as EPSG:27700"), needs_converting=True)
    return layer


def _side_files(path: Path, limit: int) -> Parts:
    siblings = {sibling.name: sibling for sibling in path.parent.iterdir()}
    return {suffix: read_bytes(siblings[name], "", limit) for suffix, name in _beside(path.name, siblings).items()}


def _beside(shapefile: str, names: Collection[str]) -> dict[str, str]:
    """The names of its side files, by suffix. Old programs write them in capitals."""
    by_lower = {name.lower(): name for name in names}
    stem = shapefile.rpartition(".")[0]
    wanted = {suffix: stem + suffix for suffix in (*_SIDE_FILES, *_OPTIONAL_SIDE_FILES)}
    return {
        suffix: name if name in names else by_lower[name.lower()]
        for suffix, name in wanted.items()
        if name.lower() in by_lower
    }


def _from_zip(raw: bytes, fields: Fields, source: str, limit: int) -> Layer:
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            member, fields = _zipped_map(archive.namelist(), fields, source)
            side_files = _beside(member, archive.namelist())
            if sum(archive.getinfo(name).file_size for name in (member, *side_files.values())) > limit:
                raise InputError(source, f"the map unpacks to over the limit of {limit // 2**20} MiB.", "Cut it down.")
            raw = archive.read(member)
            parts = {suffix: archive.read(name) for suffix, name in side_files.items()}
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(
            source, f"the archive cannot be unpacked ({error}).", "Fetch it again, or unpack it."
        ) from None
    return _from_file(raw, parts, fields, source)


def _zipped_map(names: list[str], fields: Fields, source: str) -> tuple[str, Fields]:
    """The member to read, and the fields that are left to apply to it. Each of several maps counts as a layer."""
    paths = [PurePosixPath(name) for name in names if not PurePosixPath(name).name.startswith(".")]
    maps = [path for path in paths if path.suffix.lower() in _ZIPPED_MAPS]
    maps = maps or [path for path in paths if path.suffix.lower() == ".json"]
    if not maps:
        cause = "the archive holds no shapefile, GeoPackage, GeoJSON or TopoJSON."
        raise InputError(source, cause, f"It holds {listed((quoted(path) for path in paths), 5) or 'nothing'}.")
    members = {str(PurePosixPath(name)): name for name in names}
    if len(maps) == 1 and maps[0].suffix.lower() != ".shp":
        return members[str(maps[0])], fields
    layers = {path.stem: path for path in maps}
    if len(layers) < len(maps):
        layers = {str(path): path for path in maps}
    chosen = layers[_chosen_layer(list(layers), fields, source)]
    return members[str(chosen)], {key: setting for key, setting in fields.items() if key != "layer"}


def _chosen_layer(names: list[str], fields: Fields, source: str) -> str:
    if not names:
        raise InputError(source, "the file holds no layer of shapes.", "Check that this is the right file.")
    if "layer" not in fields:
        if len(names) > 1:
            remedy = f"Name the one that holds the patches under Map, as in `layer: {names[0]}`."
            fields["file"].fail(f"{source} has several layers: {listed(map(quoted, names))}.", remedy)
        return names[0]
    wanted = fields["layer"].text("a layer's name")
    name = wanted if wanted in names else next((name for name in names if name.lower() == wanted.lower()), None)
    if name is None:
        remedy = f"{nearest(wanted, names)}It has {listed(map(quoted, names))}."
        fields["layer"].fail(f"{source} has no layer {quoted(wanted)}.", remedy)
    return name


def _from_file(raw: bytes, side_files: Parts, fields: Fields, source: str) -> Layer:
    if raw.startswith(_SHAPEFILE):
        return _from_shapefile(raw, side_files, fields, source)
    if raw.startswith(_GEOPACKAGE):
        return _by_pyogrio({".gpkg": raw}, "a GeoPackage", fields, source)
    document = read_document(raw, source)
    crs = crs_of(document)
    if document.get("type") == "Topology":
        # GDAL knows TopoJSON by a type near its start, and is given nothing but the shapes.
        topology = {key: document[key] for key in ("type", "transform", "objects", "arcs") if key in document}
        layer = _by_pyogrio({".topojson": json.dumps(topology).encode()}, "TopoJSON", fields, source)
        return replace(layer, crs=crs)
    if "layer" in fields:
        fields["layer"].fail(f"{source} is GeoJSON, which has no layers.", "Remove `layer`.")
    features = features_of(document, source)
    # Many files name a datum such as NAD83, which differs from WGS 84 by less than a map can show.
    is_projected = crs is not None and any(map(is_beyond_degrees, features))
    return Layer(features, crs, needs_converting=is_projected, geojson=raw)


def _from_shapefile(raw: bytes, side_files: Parts, fields: Fields, source: str) -> Layer:
    for suffix, content in _SIDE_FILES.items():
        if suffix not in side_files:
            remedy = "Keep the files of a shapefile together, under one name."
            raise InputError(source, f"the shapefile lacks its {suffix} file, which holds {content}.", remedy)
    if len(raw) < 2 * int.from_bytes(raw[24:28], "big"):  # GDAL would give the lost shapes as null ones
        raise InputError(source, "the shapefile is shorter than its header says.", "Fetch it again.")
    if "layer" in fields:  # a lone shapefile is one layer, named for the file
        _chosen_layer([PurePosixPath(source.replace("\\", "/")).stem], fields, source)
    layer = _by_pyogrio({".shp": raw, **side_files}, "a shapefile", {"file": fields["file"]}, source)
    if ".cpg" not in side_files:
        for feature in layer.features:
            feature.properties.update({key: _as_utf8(value) for key, value in feature.properties.items()})
    return layer


def _as_utf8(value: Any) -> Any:
    """A shapefile that names no encoding is read as Latin-1, though most are now in UTF-8."""
    with suppress(UnicodeError):
        return value.encode("latin-1").decode() if isinstance(value, str) else value
    return value


def _by_pyogrio(parts: Parts, kind: str, fields: Fields, source: str) -> Layer:
    """The first part is the one to open. GDAL gets a copy, since it goes by suffixes and may write beside a file."""
    pyogrio = from_extra("pyogrio", source, f"reading {kind}")
    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for suffix, raw in parts.items():
            Path(folder, f"map{suffix}").write_bytes(raw)
        path = Path(folder, f"map{next(iter(parts))}")
        try:
            name = _chosen_layer([name for name, shape in pyogrio.list_layers(path) if shape], fields, source)
            id_column = pyogrio.read_info(path, layer=name)["fid_column"]
            about, row_ids, shapes, columns = pyogrio.raw.read(path, layer=name, force_2d=True, return_fids=True)
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, UnicodeError):
            remedy = "If the file was cut short, fetch it again. Otherwise export it again."
            raise InputError(source, f"this looks like {kind}, but it cannot be read.", remedy) from None
    if not len(shapes):
        raise InputError(source, "the map holds no features.", "Check that this is the right file and layer.")
    table = {key: column.tolist() for key, column in zip(about["fields"], columns, strict=True)}
    if id_column:
        table[id_column] = row_ids.tolist()
    features = [
        Feature(f"{source}, feature {row + 1}", None, _properties(table, row), shape)
        for row, shape in enumerate(shapes)
    ]
    return Layer(features, about["crs"], needs_converting=True)


def _properties(table: Mapping[str, list[Any]], row: int) -> dict[str, Any]:
    """A null in a column of numbers comes as NaN."""
    values = {key: column[row] for key, column in table.items()}
    return {key: None if isinstance(value, float) and math.isnan(value) else value for key, value in values.items()}
