"""The readers and the schema agree on every key and choice, at every place in a config."""

import json
from collections import defaultdict

import pandas as pd
import pytest

from patchsim_bayes.errors import InputError
from patchsim_bayes.inputs.config.setting import Setting, from_python
from patchsim_bayes.inputs.keys.key import Key
from patchsim_bayes.inputs.options.backtest import read_origins
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.inputs.schema import config_schema

SCHEMA = json.loads(json.dumps(config_schema()))  # so that no two places share an object


def config_with_every_part(folder):
    """Its numbers are synthetic."""
    point = {"type": "Feature", "id": "a", "properties": {}, "geometry": {"type": "Point", "coordinates": [0, 0]}}
    (folder / "map.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [point]}))
    strata = pd.DataFrame({"patch": list("aabb"), "group": ["young", "old"] * 2})
    edges = pd.DataFrame({"source": list("ab"), "target": list("ba"), "weight": 0.1})
    contacts = pd.DataFrame({"focal_group": ["young", "old"], "contributor_group": ["young", "old"], "weight": 1})
    weeks = pd.date_range("2024-01-07", periods=12, freq="7D")
    vintages = [(week, vintage, 5) for vintage in weeks for week in weeks[weeks <= vintage]]
    cases = pd.DataFrame(vintages, columns=["date", "vintage", "value"])
    moves = edges.drop(columns="weight").assign(day=1, count=1, source_group="old", target_group="old")
    return {
        "PatchFile": {"file": pd.DataFrame({"patch": list("ab"), "population": 2000, "x": [0, 1], "y": 0})},
        "GroupFile": {"file": strata.assign(population=1000)},
        "SeedFile": {"file": strata.assign(I=1)},
        "compartments": ["S", "I", "R"],
        "Solver": "ode",
        "Parameters": {"beta": 0.3, "gamma": 0.2},
        "PatchParameters": [{"patch": "a", "parameters": {"gamma": 0.25}}],
        "Transitions": {"S -> I": {"rate": "beta * exp(drift + season + cold) * foi(I)"}, "I -> R": "gamma"},
        "Stages": {"I": {"count": 2}},
        "NetworkFile": {"file": edges, "direction": "source_infects_target"},
        "Coupling": {"weight": "weight"},
        "Distances": {"x": "x", "y": "y"},
        "InteractionFile": {"file": contacts, "repeated": "sum"},
        "Covariates": {"cold": {"file": pd.DataFrame({"day": [0, 9], "value": 1}), "between": "linear"}},
        "Events": [
            {"move": "S -> R", "file": strata.assign(day=1, count=1)},
            {"move": "all", "file": moves, "draw": "round"},
        ],
        "Movements": [{"file": edges, "unit": "rate"}],
        "Map": {"file": folder / "map.geojson"},
        "Priors": {
            "beta": {"prior": "Gamma(3, 10)", "per": "patch"},
            "drift": {"walk": "Normal(0, 0.1)", "every": 28},
            "season": {"periodic": "Normal(0, 0.1)"},
        },
        "History": {"priors": ["season"]},
        "Observations": {
            "cases": {"file": cases, "mean": "flow(S, I)", "completeness": {"periods": 1}, "absent": "missing"}
        },
        "Inference": {"method": "nuts", "engine": "compiled", "sampler": "nutpie", "filter": "plain"},
        "Forecast": {
            "hub": {
                "model": "team-model",
                "target": "cases",
                "rate_change": {"target": "change"},
                "peak": {"week": "peak week", "season": ["11-20", "05-31"]},
            }
        },
        "Scenarios": {"closed": {"Parameters": {"beta": 0.1}}},
        "Backtest": {"every": 7},
        "Sensitivity": {"Method": "sobol", "Metrics": {"height": {"Columns": ["I_0_0"], "Reduce": "max"}}},
    }


def read_everything(config):
    project = read_project(config)
    assert project.scenarios and project.geography and project.sensitivity(project.system)
    assert read_origins(project.config["Backtest"], None, project.reports, project.model.streams[0], 7)


def forms_of(schema):
    """With references followed, and alternatives apart. A list's items have the path of the list."""
    if "$ref" in schema:
        return forms_of(SCHEMA["definitions"][schema["$ref"].rpartition("/")[2]])
    return [form for option in schema["anyOf"] for form in forms_of(option)] if "anyOf" in schema else [schema]


def forms_at(path):
    forms = [SCHEMA]
    for key in filter(None, path.split(".")):
        children = [form.get("properties", {}).get(key, form.get("additionalProperties")) for form in forms]
        forms = [form for child in children if child for form in forms_of(child)]
    return forms


def mappings_in(schema):
    for form in forms_of(schema):
        if "properties" in form:
            yield form
        for child in [*form.get("properties", {}).values(), form.get("additionalProperties")]:
            yield from mappings_in(child) if child else ()


def calls_of(method, monkeypatch):
    """The path of each setting that the method is called on, with the keys or choices that it is given."""
    calls = []
    original = getattr(Setting, method)

    def recording(setting, known):
        calls.append((setting.path, list(known)))
        return original(setting, known)

    monkeypatch.setattr(Setting, method, recording)
    return calls


def test_every_mapping_is_read_with_exactly_the_keys_that_the_schema_has_there(tmp_path, monkeypatch):
    calls = calls_of("fields", monkeypatch)
    config = config_with_every_part(tmp_path)
    read_everything(config)
    distances = pd.DataFrame({"source": ["a"], "target": ["b"], "distance": [1]})
    read_everything(config | {"Distances": {"file": distances}})
    accepted = defaultdict(set)
    for path, keys in calls:
        (mapping,) = [form for form in forms_at(path) if "properties" in form]
        accepted[id(mapping)].update(keys)
    for mapping in mappings_in(SCHEMA):
        assert accepted[id(mapping)] == set(mapping["properties"]), mapping["description"]


def test_every_choice_is_read_with_exactly_the_words_that_the_schema_offers_there(tmp_path, monkeypatch):
    calls = calls_of("choice", monkeypatch)
    config = config_with_every_part(tmp_path)
    read_everything(config)
    read_everything(config | {"Coupling": "weights"})
    assert len({path for path, _ in calls}) >= 15
    for path, choices in calls:
        assert [form["examples"] for form in forms_at(path) if "examples" in form] == [choices], path


def test_a_key_that_is_declared_as_required_must_have_a_value():
    keys = {"of": Key("What is lagged.", required=True), "delay": Key("By how much.")}
    assert list(from_python({"OF": "I", "delay": None}).fields(keys)) == ["of"]
    with pytest.raises(InputError, match='the key "of" is missing'):
        from_python({"of": None, "delay": 3}).fields(keys)
