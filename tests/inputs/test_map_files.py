"""Maps in other formats than GeoJSON, and in other coordinates than degrees. Every shape here is synthetic."""

import json
import sys
import zipfile

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from examples import PATCHES, regions

from patchsim_bayes.errors import InputError
from patchsim_bayes.inputs.project import read_project, restore_project

RADIUS = 6378137.0  # of the sphere of Web Mercator, in metres
MERCATOR = "EPSG:3857"
SHAPES = {
    "North": shapely.box(8, 49, 12, 51).difference(shapely.box(9, 49.5, 10, 50)),
    "South": shapely.box(8, 47, 12, 49).union(shapely.box(13, 47, 14, 48)),
    "01": shapely.box(5, 47, 8, 51),
    "Elsewhere": shapely.box(20, 40, 21, 41),
}


def in_mercator(shape):
    def projected(degrees):
        east, north = np.radians(degrees).T
        return RADIUS * np.column_stack([east, np.log(np.tan(np.pi / 4 + north / 2))])

    return shapely.transform(shape, projected)


def written(path, shapes=SHAPES, crs=MERCATOR, project=in_mercator, **options):
    binary = shapely.to_wkb([project(shape) for shape in shapes.values()])
    names = [np.array(list(shapes), dtype=object)]
    pyogrio.raw.write(path, binary, names, ["name"], geometry_type="MultiPolygon", crs=crs, **options)
    return path


def shapefile(folder):
    return written(folder / "regions.shp")


def zipped(folder, *layers):
    for layer in layers or ["regions"]:
        written(folder / f"{layer}.shp", SHAPES if layer == "regions" else {"North": shapely.box(0, 0, 1, 1)})
    files = sorted(folder.iterdir())
    with zipfile.ZipFile(folder / "map.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for file in files:
            archive.write(file, f"boundaries/{file.stem}{file.suffix.upper()}")
            archive.writestr(f"__MACOSX/boundaries/._{file.name}", "Finder's notes")
            file.unlink()
    return folder / "map.zip"


def geopackage(folder):
    return written(folder / "map.gpkg", layer="regions")


def projected_geojson(folder):
    return written(folder / "map.geojson")


def topojson(folder, *other_layers):
    """Quantised to half a degree, with an arc for each ring."""
    arcs, geometries = [], []
    for name, shape in SHAPES.items():
        polygons = []
        for polygon in shapely.get_parts(shape):
            rings = [2 * shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)]
            polygons.append([[len(arcs) + index] for index in range(len(rings))])
            arcs += [np.diff(ring, axis=0, prepend=0).astype(int).tolist() for ring in rings]
        geometries.append({"type": "MultiPolygon", "arcs": polygons, "id": name, "properties": {"name": name}})
    objects = {layer: {"type": "GeometryCollection", "geometries": geometries[3:]} for layer in other_layers}
    objects["regions"] = {"type": "GeometryCollection", "geometries": geometries}
    transform = {"scale": [0.5, 0.5], "translate": [0, 0]}
    topology = {"arcs": arcs, "objects": objects, "transform": transform, "type": "Topology"}
    (folder / "map.json").write_text(json.dumps(topology))
    return folder / "map.json"


def project_with(path, **keys):
    project = read_project(regions(Map={"file": path, "patch": "name"} | keys))
    assert project.system
    return project


def assert_true_shapes(project):
    for patch, polygons in zip(project.patches.strata.patches, project.geography.shapes, strict=True):
        assert shapely.MultiPolygon(polygons).symmetric_difference(SHAPES[patch]).area < 1e-5


def hide_the_extra(monkeypatch):
    for module in ("pyogrio", "pyproj"):
        monkeypatch.setitem(sys.modules, module, None)


FORMATS = [shapefile, zipped, geopackage, projected_geojson, topojson]


@pytest.mark.parametrize("write", FORMATS)
def test_each_format_gives_the_true_shapes_and_is_stored_to_open_without_the_extra(write, tmp_path, monkeypatch):
    project = project_with(write(tmp_path))
    assert_true_shapes(project)
    assert any('1 feature of no patch: "Elsewhere"' in note for note in project.notices.notes)
    files = project.portable()
    hide_the_extra(monkeypatch)
    assert_true_shapes(restore_project(restore_project(files).portable()))


@pytest.mark.parametrize("write", FORMATS)
def test_without_the_extra_the_message_names_it(write, tmp_path, monkeypatch):
    path = write(tmp_path)
    hide_the_extra(monkeypatch)
    with pytest.raises(InputError, match=r"needs the `maps` extra.*\n.*\[maps\]"):
        project_with(path)


def test_geojson_in_the_degrees_of_another_datum_needs_no_extra(tmp_path, monkeypatch):
    path = written(tmp_path / "map.geojson", crs="EPSG:4269", project=lambda shape: shape)
    hide_the_extra(monkeypatch)
    assert_true_shapes(project_with(path))


@pytest.mark.parametrize(
    "write",
    [
        lambda folder: zipped(folder, "nation", "regions"),
        lambda folder: topojson(folder, "nation"),
        lambda folder: written(folder / "map.gpkg", {"North": SHAPES["01"]}, layer="nation") and geopackage(folder),
    ],
)
def test_one_of_several_layers_must_be_named(write, tmp_path):
    path = write(tmp_path)
    with pytest.raises(InputError, match='several layers: "nation", "regions"'):
        project_with(path)
    with pytest.raises(InputError, match='Did you mean "regions"'):
        project_with(path, layer="region")
    assert_true_shapes(restore_project(project_with(path, layer="Regions").portable()))


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("name", ["map.shp", "map.gpkg", "map.geojson"])
def test_projected_coordinates_with_no_system_need_the_key(name, tmp_path):
    path = written(tmp_path / name, crs=None)
    with pytest.raises(InputError, match="`crs: EPSG"):
        project_with(path)
    assert_true_shapes(restore_project(project_with(path, crs=3857).portable()))
    with pytest.raises(InputError, match=r'Map.crs: .*"EPSG:38" is not known'):
        project_with(path, crs="EPSG:38")


def test_degrees_with_no_system_are_read_with_a_note(tmp_path):
    path = written(tmp_path / "map.shp", crs="EPSG:4326", project=lambda shape: shape)
    assert_true_shapes(project_with(path))
    path.with_suffix(".prj").unlink()
    assert_true_shapes(project := project_with(path))
    assert any("read as longitude and latitude" in note for note in project.notices.notes)


def test_a_system_whose_first_axis_points_north_is_not_swapped(tmp_path):
    """EPSG:3035 is defined to put 10 E, 52 N at an easting of 4,321 km and a northing of 3,210 km."""
    square = {"North": shapely.Point(4321000, 3210000).buffer(100)}
    project = project_with(written(tmp_path / "map.gpkg", square, "EPSG:3035", lambda shape: shape))
    assert project.geography.shapes[0][0].centroid.coords[0] == pytest.approx((10, 52), abs=1e-4)


@pytest.mark.parametrize("encoding", ["utf-8", "ISO-8859-1"])
def test_a_shapefile_that_names_no_encoding_keeps_its_accents(encoding, tmp_path):
    path = written(tmp_path / "map.shp", {"Tübingen": SHAPES["01"]}, encoding=encoding)
    path.with_suffix(".cpg").unlink()
    patches = pd.concat([PATCHES[:1].assign(patch="Tübingen"), PATCHES[1:]])
    config = {"PatchFile": patches, "compartments": ["S", "I"], "Transitions": {"S -> I": "0.1"}}
    assert read_project(config | {"Map": {"file": path, "patch": "name"}}).geography.shapes[0]


def test_a_topology_is_matched_by_its_own_ids_by_default(tmp_path):
    assert_true_shapes(restore_project(read_project(regions(Map=topojson(tmp_path))).portable()))


@pytest.mark.parametrize("suffix", [".dbf", ".shx"])
def test_a_missing_side_file_is_named(suffix, tmp_path):
    shapefile(tmp_path).with_suffix(suffix).unlink()
    with pytest.raises(InputError, match=f"lacks its {suffix} file"):
        project_with(tmp_path / "regions.shp")


@pytest.mark.parametrize("write", FORMATS)
@pytest.mark.parametrize("kept", [0.05, 0.5])
def test_a_file_that_was_cut_short_is_refused(write, kept, tmp_path):
    raw = (path := write(tmp_path)).read_bytes()
    path.write_bytes(raw[: int(kept * len(raw))])
    with pytest.raises(InputError, match="again"):
        project_with(path)
