import json
import os
import shutil
import subprocess
import sys
import zipfile

import jsonschema
import pytest
import yaml
from examples import ROOT, SCHOOL, command

import patchsim_bayes as pb
from patchsim_bayes.cli.arguments import TEMPLATES
from patchsim_bayes.cli.main import main
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.inputs.schema import config_schema

CONFIGS = [*(ROOT / "configs").glob("*.yaml"), *(ROOT / "patchsim_bayes" / "templates").glob("*/config.yaml")]


@pytest.mark.parametrize("template", TEMPLATES)
def test_each_template_fits_without_a_warning_and_finds_the_values_that_made_its_data(template, tmp_path):
    assert main(["init", str(tmp_path), "--template", template]) == 0
    assert main(["fit", str(tmp_path / "config.yaml")]) == 0
    result, config = pb.open_result(tmp_path / "output"), yaml.safe_load((tmp_path / "config.yaml").read_text())
    assert not result.run["warnings"] and not {"misfit", "conflict"} & set(result.findings()["kind"])
    for label, row in result.summary().iterrows():
        if isinstance(truth := config["Parameters"].get(label.partition("[")[0]), int | float):
            assert abs(row["mean"] - truth) < 3 * row["sd"]


def test_init_never_replaces_a_file(tmp_path, capsys):
    (tmp_path / "cases.csv").write_text("mine")
    assert main(["init", "--output", str(tmp_path)]) == 2
    assert "would replace cases.csv" in capsys.readouterr().err
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("cases.csv", "mine")]


def test_the_wheel_holds_all_that_a_first_fit_needs(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "patchsim_bayes", source / "patchsim_bayes", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools import build_meta; build_meta.build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, capture_output=True, check=True)
    wheel = zipfile.ZipFile(tmp_path / f"patchsim_bayes-{pb.__version__}-py3-none-any.whl")
    own = {path.relative_to(source).as_posix() for path in (source / "patchsim_bayes").rglob("*") if path.is_file()}
    assert own <= set(wheel.namelist()) and "patchsim_bayes/py.typed" in own
    assert b"License-Expression: MIT" in wheel.read(f"patchsim_bayes-{pb.__version__}.dist-info/METADATA")
    wheel.extractall(tmp_path / "site")
    assert command("init", cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")}).returncode == 0
    assert len(pb.load(tmp_path / "config.yaml").data()) == 49


def test_the_version_is_the_one_to_cite():
    version = yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"]
    assert command("--version").stdout == f"patchsim-bayes {version}\n"


def as_json(text):
    return json.loads(json.dumps(yaml.safe_load(text), default=str))


def test_the_schema_accepts_every_example_and_marks_a_misspelt_key():
    jsonschema.Draft7Validator.check_schema(config_schema())
    validator = jsonschema.Draft7Validator(config_schema())
    assert [path.name for path in CONFIGS if not validator.is_valid(as_json(path.read_text()))] == []
    assert validator.is_valid({"inference": {}, "Observations": {"file": "a.csv", "Until": 3}})
    for text in ("Inferense: {}", "Inference: {draw: 5}", "Observations: {cases: {file: a.csv, untill: 3}}"):
        assert not validator.is_valid(as_json(text))


def with_set(config, *overrides):
    project = read_project(config, overrides)
    return yaml.safe_load(project.portable()["config.yaml"])


def test_set_replaces_adds_and_removes_keys_at_any_depth():
    config = with_set(
        SCHOOL,
        "inference.DRAWS=50",
        "Transitions.I->R=2 * gamma",
        "Priors.phi_inv.upper=3",
        "Priors.beta=Gamma(4, 2)",
        "Initial={I: 2}",
        "ModelName=a: b=c",
        "Forecast=",
        "Scenarios.closed.Parameters.beta=0",
    )
    assert config["Inference"] == {"seed": 1, "DRAWS": 50} and config["Transitions"]["I -> R"] == "2 * gamma"
    assert config["Priors"]["phi_inv"] == {"prior": "Exponential(5)", "upper": 3}
    assert (config["Priors"]["beta"], config["Initial"], config["ModelName"]) == ("Gamma(4, 2)", {"I": 2}, "a: b=c")
    assert "Forecast" not in config and config["Scenarios"] == {"closed": {"Parameters": {"beta": 0}}}


def test_set_reaches_into_lists_short_forms_and_classic_projects():
    config = with_set(ROOT / "configs" / "vaccination.yaml", "Events.0.delay=7", "Observations.cases.last=70")
    assert config["Events"][0]["delay"] == 7 and config["Observations"]["cases"]["last"] == 70
    for key in ("Observations.last", "Observations.cases.last"):
        assert len(read_project(ROOT / "configs" / "starter.yaml", [f"{key}=5"]).reports[0].values) == 5
    assert read_project(ROOT / "configs" / "classic" / "project.cfg", ["Duration=9"]).classic.days == 9


def test_to_set_a_number_that_a_prior_replaces_earns_a_warning(capsys, tmp_path):
    arguments = ["prior", str(ROOT / "configs" / "starter.yaml"), "--output", str(tmp_path), "--draws", "10"]
    assert main([*arguments, "--set", "Parameters.beta=1"]) == 0
    assert "Parameters.beta has no effect on a fit" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("override", "says"),
    [
        ("draws", "KEY=VALUE"),
        ("beta=1", "Write Parameters.beta"),
        ("Inference.draw=5", '--set, Inference.draw: "draw" is not a known key'),
        ("Inference.draws=many", "--set, Inference.draws"),
        ("Parameters.bta=1", 'Did you mean "beta"?'),
        ("Parameters.Beta=1", 'nothing in the config uses "Beta"'),
        ("Population.a=1", "single value"),
        ("compartments.3=V", "not a position"),
        ("Initial={I: ", "not valid YAML"),
        ("Initial.R=", "to remove"),
    ],
)
def test_a_bad_override_is_refused_by_name(override, says, capsys):
    assert main(["check", str(ROOT / "configs" / "starter.yaml"), "--set", override]) == 2
    assert says in capsys.readouterr().err
