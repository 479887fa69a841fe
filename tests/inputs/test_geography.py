"""Reading and projecting maps. Every shape here is synthetic."""

import json

import numpy as np
import pandas as pd
import pytest
from examples import PATCHES, regions
from matplotlib.path import Path

from patchsim_bayes.errors import InputError
from patchsim_bayes.inputs.project import read_project, restore_project
from patchsim_bayes.outputs.maps.geometry import projected

RADIUS = 6371.0088


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def area_of_box(west, south, east, north):
    """On the sphere."""
    return RADIUS**2 * np.radians(east - west) * (np.sin(np.radians(north)) - np.sin(np.radians(south)))


def feature(name, *polygons, **members):
    geometry = {"type": "MultiPolygon", "coordinates": polygons}
    return {"type": "Feature", "properties": {"name": name}, "geometry": geometry} | members


def project_with(tmp_path, features, patch="name", **changes):
    document = {"type": "FeatureCollection", "features": features} if isinstance(features, list) else features
    (path := tmp_path / "map.json").write_text(document if isinstance(document, str) else json.dumps(document))
    project = read_project(regions(Map={"file": path, "patch": patch}, **changes))
    assert project.system
    return project


def geometry(project):
    return projected(project.geography, project.patches.strata.patches)


def area(rings):
    """By the shoelace formula, in which a hole counts against its shell."""
    return sum(x[:-1] @ y[1:] - x[1:] @ y[:-1] for x, y in (each.T for each in rings)) / 2


def test_holes_and_parts_keep_their_areas_and_a_centre_lies_in_its_patch(tmp_path):
    outer, hole, island = (8, 47, 12, 50), (9, 48, 11, 49), (13, 47, 14, 48)
    shapes = [feature("North", [box(*outer), box(*hole)], [box(*island)]), feature("South", [box(*hole)])]
    found = geometry(project := project_with(tmp_path, shapes))
    expected = [area_of_box(*outer) - area_of_box(*hole) + area_of_box(*island), area_of_box(*hole), 0]
    np.testing.assert_allclose([*map(area, found.rings)], expected, rtol=2e-3)
    assert sum(Path(ring).contains_point(found.centres[0]) for ring in found.rings[0]) == 1
    assert np.isnan(found.centres[2]).all() and '1 patch with no shape: "01"' in project.notices.warnings[0]


@pytest.mark.parametrize(
    "polygons",
    [
        [[box(172, 52, 180, 60)], [box(-180, 52, -150, 60)]],
        [[box(172, 52, -150, 60)]],
        [[box(172, 52, 210, 60)]],
        [[box(-188, 52, -150, 60)]],
    ],
)
def test_a_patch_across_the_date_line_is_in_one_piece_however_it_is_written(tmp_path, polygons):
    found = geometry(project_with(tmp_path, [feature("North", *polygons), feature("South", [box(-124, 42, -117, 46)])]))
    assert area(found.rings[0]) == pytest.approx(area_of_box(172, 52, 210, 60), rel=2e-3)
    assert found.bounds[2] - found.bounds[0] < 5500 and found.centres[0, 0] < found.centres[1, 0]


def test_a_map_of_the_world_keeps_its_areas_too(tmp_path):
    boxes = {"North": (160, 50, 200, 70), "South": (-180, -90, 180, -70), "01": (-10, 0, 30, 30)}
    found = geometry(project_with(tmp_path, [feature(name, [box(*each)]) for name, each in boxes.items()]))
    np.testing.assert_allclose([*map(area, found.rings)], [area_of_box(*each) for each in boxes.values()], rtol=0.01)


@pytest.mark.parametrize(
    ("members", "patch"),
    [({"properties": {"fips": each}}, "FIPS") for each in ("01", "1", 1, 1.0)]
    + [({"id": 1, "properties": None}, "id")],
)
def test_an_id_finds_its_patch_as_text_or_as_a_number(tmp_path, members, patch):
    found = geometry(project_with(tmp_path, [feature("", [box(0, 0, 1, 1)], **members)], patch))
    assert [len(each) for each in found.rings] == [0, 0, 1]


def test_features_that_share_an_id_are_joined_and_a_crossed_outline_is_mended(tmp_path):
    bow_tie = [[3, 0], [4, 1], [4, 0], [3, 1], [3, 0]]
    shapes = [feature("North", [box(0, 0, 1, 1)]), feature("North", [box(0.5, 0, 2, 1)]), feature("South", [bow_tie])]
    found = geometry(project_with(tmp_path, shapes))
    expected = [area_of_box(0, 0, 2, 1), area_of_box(3, 0, 4, 1) / 2]
    np.testing.assert_allclose([*map(area, found.rings[:2])], expected, rtol=2e-3)


@pytest.mark.parametrize(
    ("features", "words"),
    [
        ([feature("North", [box(5e5, 5.3e6, 6e5, 5.4e6)])], r'feature 1 \("North"\).*looks projected.\n.*`crs: '),
        ([feature("North", [box(40, -120, 45, -110)])], "longitude first"),
        ([feature("North", [[[0, 0], [1, 1]]])], "geometry is broken"),
        ([feature("North", [[[0, 0], [1, None], [1, 1], [0, 0]]])], "geometry is broken"),
        ([feature("North", geometry={"type": "LineString", "coordinates": box(0, 0, 1, 1)})], "LineString"),
        ([feature("North", geometry=None)], "has a shape"),
        ([feature("Nord", properties={"name": "Nord", "en": "North"})], "so write `patch: en`"),
        ([feature("", properties={"title": "x"})], 'no property "name"'),
        ('{"type": "FeatureCollection",\n"features": [{', r"map.json, line 2: this is not valid GeoJSON"),
        ({"type": "Topology"}, "TopoJSON, but it cannot be read"),
    ],
)
def test_a_faulty_map_is_refused_as_the_model_is_read(tmp_path, features, words):
    with pytest.raises(InputError, match=words):
        project_with(tmp_path, features)


def test_a_stored_project_carries_its_map_through_any_number_of_copies(tmp_path):
    project = project_with(tmp_path, [feature("North", [box(0, 0, 1, 1)])])
    files = restore_project(project.portable()).portable()
    assert files["map.geojson"] == (tmp_path / "map.json").read_bytes()
    np.testing.assert_array_equal(geometry(restore_project(files)).rings[0], geometry(project).rings[0])


def test_coordinates_give_points_at_their_true_distances():
    named = {"PatchFile": PATCHES.assign(n=[1, 0, 0], e=[179.5, 179.5, -179.5])}
    named["Distances"] = {"latitude": "n", "longitude": "e"}
    usual = {"PatchFile": named["PatchFile"].rename(columns={"n": "Latitude", "e": "Longitude"})}
    for changes in (named, usual):
        found = geometry(read_project(regions(**changes)))
        np.testing.assert_allclose(found.centres - found.centres[1], [[0, 111.2], [0, 0], [111.2, 0]], atol=0.1)
        assert not any(found.rings)


def test_columns_that_are_not_degrees_cost_only_the_map():
    project = read_project(regions(PatchFile=PATCHES.assign(latitude=[1, 5e6, 0], longitude=0)))
    assert project.system and project.geography is None and "line 3" in project.notices.warnings[0]


def test_detailed_outlines_are_simplified_and_no_patch_is_lost(tmp_path):
    angles = np.linspace(0, 2 * np.pi, 5000)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    shapes = [feature("North", [circle.tolist()]), feature("South", [(1e-5 * circle + 5).tolist()])]
    found = geometry(project_with(tmp_path, shapes))
    assert len(found.rings[0][0]) < 200 and len(found.rings[1]) == 1
    assert area(found.rings[0]) == pytest.approx(np.pi * (RADIUS * np.pi / 180) ** 2, rel=5e-3)


def test_an_agencys_short_names_for_coordinates_give_a_map():
    project = read_project(regions(PatchFile=PATCHES.assign(Lat=[45, 41, 38], long=[9, 12, 13])))
    assert project.geography.points.tolist() == [[9, 45], [12, 41], [13, 38]]


def test_distances_in_a_dataframe_under_file_are_read_and_place_no_patch_on_a_map():
    pairs = pd.DataFrame({"source": ["North"], "target": ["South"], "distance": [4]})
    project = read_project(regions(Distances={"file": pairs}))
    assert project.model.nearness.weights.tolist() == [0.25, 0.25] and project.geography is None
