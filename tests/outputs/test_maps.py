"""The maps of a result on synthetic patches, whose draws are given rather than fitted."""

import io
import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from examples import POPULATIONS, ROOT, WEIGHTS, regions, sir_by_scipy, stream
from matplotlib import colormaps
from matplotlib.image import imread

import patchsim_bayes as pb
from patchsim_bayes.forecasting.draws.trajectories import ParameterDraws
from patchsim_bayes.forecasting.reports.predictive import predict
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.outputs.drawing.render import as_png
from patchsim_bayes.outputs.maps.layers import layers_of, routes_of
from patchsim_bayes.outputs.maps.selection import ResultMaps
from patchsim_bayes.outputs.storage.netcdf import groups_of
from patchsim_bayes.outputs.storage.stored_fit import StoredFit
from patchsim_bayes.outputs.tables import tidy
from patchsim_bayes.outputs.tables.csv_files import from_csv, to_csv

BETAS, IDS = np.array([0.5, 0.4, 0.7]), ["North", "South", "01"]
PATH = sir_by_scipy(np.arange(41.0), BETAS, weights=WEIGHTS)
WEEKLY = -0.5 * np.diff(PATH[:36:7, 0], axis=0)


def square(low, high):
    return [[low, low], [high, low], [high, high], [low, high], [low, low]]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """As an earlier release kept it, with no table of spread. South is reported twice as high as it is."""
    shapes = {"North": [square(0, 3), square(1, 2)], "South": [square(4, 6)], 1: [square(7, 8)]}
    features = [{"id": name, "geometry": {"type": "Polygon", "coordinates": own}} for name, own in shapes.items()]
    (path := tmp_path_factory.mktemp("maps") / "map.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    counts = np.round(WEEKLY[:4] * [1, 2, 1]).ravel()
    rows = {"date": pd.date_range("2024-01-07", periods=4, freq="7D").repeat(3), "patch": IDS * 4, "cases": counts}
    priors = {"beta": {"prior": "LogNormal(0, 1)", "per": "patch"}}
    project = read_project(
        regions(Map=path, Priors=priors, Observations=stream(rows, dated="end"), Forecast={"horizon": 7})
    )
    system, draws = project.fitted_system, BETAS * np.linspace(0.999, 1.001, 201)[:, None]
    series = predict(ParameterDraws(system, draws, None, "torch", 0), 7).series
    return StoredFit(
        {"format_version": 2, "title": r"$\broken{$ <b>", "seed": 0, "converged": False},
        groups_of(system.named_layout, draws[None], {}),
        tidy.summary_table(system.named_layout.labels(), draws, None),
        {"forecast.csv": tidy.forecast_table(system.model, series)},
        project.portable(),
    )


def test_each_layer_holds_its_patches_values_in_their_order(stored):
    layers = {each.name: each for each in layers_of(stored)}
    assert list(layers) == ["attack_rate", "Rt", "arrival", "imported_share", "beta", "forecast", "misfit"]
    assert all((each.lower <= each.median).all() and (each.median <= each.upper).all() for each in layers.values())
    attack, forecast, misfit = layers["attack_rate"], layers["forecast"], layers["misfit"]
    assert attack.labels[attack.shown] == "2024-01-28" and forecast.labels[forecast.shown] == "2024-02-04"
    np.testing.assert_allclose(attack.median[27], 100 * (PATH[0, 0] - PATH[27, 0]) / POPULATIONS, rtol=1e-3)
    np.testing.assert_allclose(layers["beta"].median[0], BETAS)
    np.testing.assert_allclose(forecast.median * POPULATIONS / 1e5, WEEKLY, rtol=0.02, atol=1.5)
    assert misfit.lower[0, 1] > 0 and (np.abs(misfit.median[0, [0, 2]]) < 0.5).all()


def test_routes_run_from_the_source_to_the_patch_that_it_infects(stored):
    assert routes_of(stored)[["source", "target"]].to_numpy().tolist()[0] == ["North", "South"]
    (arrows,) = [each for each in pb.Result(stored).plot_map().axes[0].collections if each.get_label() == "routes"]
    widest, centres = arrows.get_paths()[-1].vertices[:-1], ResultMaps(stored).picture("Rt").centres
    tail_and_tip = widest[[0, len(widest) // 2]]
    assert np.linalg.norm(tail_and_tip[:, None] - centres, axis=2).argmin(axis=1).tolist() == [0, 1]


def test_spread_survives_its_file(stored):
    table = pb.Result(stored).spread()
    pd.testing.assert_frame_equal(from_csv(to_csv(table)), table, check_dtype=False)


def test_a_picture_has_each_patch_in_its_colour_and_its_hole_empty(stored):
    picture = ResultMaps(stored).picture("beta", routes=False)
    pixels, figure = imread(io.BytesIO(as_png(picture))), picture()
    axes, (low, high) = figure.axes[0], (picture.values.min(), picture.values.max())

    def colour_at(point):
        x, y = figure.transFigure.inverted().transform(axes.transData.transform(point))
        return pixels[int((1 - y) * pixels.shape[0]), int(x * pixels.shape[1]), :3]

    for centre, beta in zip(picture.centres, BETAS, strict=True):
        np.testing.assert_allclose(colour_at(centre), colormaps["viridis"]((beta - low) / (high - low))[:3], atol=0.02)
    assert colour_at(picture.rings[0][1][:-1].mean(axis=0)).min() > 0.9
    assert r"NOT TRUSTWORTHY. $\broken{$ <b>" in [each.get_text() for each in figure.texts]


def test_a_map_with_no_values_at_all_is_still_drawn(stored):
    assert as_png(replace(ResultMaps(stored).picture("Rt"), values=np.full((3, 3), np.nan))).startswith(b"\x89PNG")


def test_a_date_and_its_day_number_give_the_same_map_and_others_are_refused(stored):
    maps = ResultMaps(stored)
    assert maps.picture("Rt", pd.Timestamp("2024-01-11")).title == maps.picture("Rt", 10).title
    for arguments, words in [
        (("Rt", "2030-01-01"), "no value at"),
        (("beta", 3), "not change"),
        (("rt",), 'mean "Rt"'),
    ]:
        with pytest.raises(pb.InputError, match=words):
            maps.picture(*arguments)
    assert [name for name, _ in maps.saved()][:2] == ["map-attack-rate.png", "map-rt.png"]


@pytest.mark.parametrize("version", [1, 2])
def test_an_earlier_result_of_one_patch_says_why_it_has_no_map_or_spread(version, tmp_path):
    result = pb.open_result(shutil.copytree(ROOT / "tests" / "stored" / f"format-{version}", tmp_path / "copy"))
    for method, words in ((result.plot_map, "where the patches lie"), (result.spread, "nothing joins")):
        with pytest.raises(pb.InputError, match=words):
            method()
