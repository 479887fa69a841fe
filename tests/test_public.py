"""All that public.txt lists is promised to every later release: names may be added, and never removed."""

import doctest
import inspect
import re
import shutil
from operator import attrgetter

import pandas as pd
import pytest
from examples import ROOT

import patchsim_bayes as pb
from patchsim_bayes.cli.arguments import parser
from patchsim_bayes.inputs.schema import config_schema
from patchsim_bayes.model.distributions.families import FAMILIES
from patchsim_bayes.model.distributions.likelihoods import LIKELIHOODS

OLD_NAMES = {
    "Calibration": "SBC",
    "Projection": "Forecast",
    "Result.project": "Result.predict",
    "Forecast.chances": "Forecast.exceedance",
    "PriorPredictive.warnings": "PriorPredictive.problems",
}
NOT_RESULTS = {"InputError", "Study"}


def parameters_of(function):
    return [parameter for parameter in inspect.signature(function).parameters.values() if parameter.name != "self"]


def called(name, function):
    bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters_of(function)]
    return f"{name}{inspect.Signature(bare)}"


def arguments_of(function):
    return [parameter.name for parameter in parameters_of(function)]


def public_objects():
    """Each name with its class, function or property. A plain attribute has None."""
    for name in pb.__all__:
        yield name, (thing := getattr(pb, name))
        if inspect.isclass(thing):
            members = dict.fromkeys(inspect.get_annotations(thing)) | vars(thing)
            yield from ((f"{name}.{key}", value) for key, value in members.items() if not key.startswith("_"))


def current_objects():
    """Without the old names, which the manual does not show."""
    return [(name, thing) for name, thing in public_objects() if not {name, name.partition(".")[0]} & OLD_NAMES.keys()]


def python_names():
    return [called(name, thing) if inspect.isfunction(thing) else name for name, thing in public_objects()]


def commands():
    *options, chooser = parser()._actions
    for command, actions in {
        "": options,
        **{name: command._actions for name, command in chooser.choices.items()},
    }.items():
        for action in actions:
            if action.dest != "help":
                for flag in action.option_strings or [action.metavar]:
                    yield " ".join(filter(None, ["patchsim-bayes", command, flag]))


def config_keys(schema, path="config"):
    if isinstance(schema, dict):
        if "properties" in schema:
            yield f"{path}: {' '.join(schema['properties'])}"
        for key, child in (schema.get("properties", {}) | schema.get("definitions", {})).items():
            yield from config_keys(child, f"{path}.{key}")
        for child in [schema.get("additionalProperties"), *schema.get("anyOf", ())]:
            yield from config_keys(child, path)


def surface():
    tables = [f"priors: {' '.join(FAMILIES)}", f"likelihoods: {' '.join(LIKELIHOODS)}"]
    return [*python_names(), *commands(), *config_keys(config_schema()), *tables]


def test_the_public_surface_is_the_one_that_is_promised():
    assert surface() == (ROOT / "tests" / "public.txt").read_text().splitlines()


@pytest.mark.parametrize(("old", "new"), OLD_NAMES.items())
def test_an_old_name_is_the_same_thing_as_the_new_one(old, new):
    assert attrgetter(old)(pb) is attrgetter(new)(pb)


def test_the_manual_shows_no_old_name():
    old = re.compile(r"`Projection|pb\.(Calibration|Projection)|[.`](project|chances)\(|\)\.warnings")
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("docs/*.py"), *ROOT.glob("notebooks/*.ipynb")]
    assert [page.name for page in pages if old.search(page.read_text("utf-8"))] == []
    assert [name for name, thing in current_objects() if thing and old.search(inspect.getdoc(thing))] == []


def test_every_result_has_problems_and_can_be_saved():
    things = dict(current_objects())
    results = {name for name, thing in things.items() if inspect.isclass(thing)} - NOT_RESULTS
    assert len(results) == 11
    for name in results:
        assert f"{name}.problems" in things and arguments_of(things[f"{name}.save"])[0] == "folder"


def test_the_manual_gives_every_python_name_with_its_arguments():
    """A member counts only in the section or table row of its own class, and as code. All results share two."""
    text = (ROOT / "docs" / "python.md").read_text()
    sections = {section.partition("\n")[0].strip("`"): section for section in text.split("\n## ")[1:]}
    places = sections | dict(re.findall(r"^\| `(\w+)` \|(.*)", text, re.MULTILINE))
    missing = []
    for name, thing in current_objects():
        owner, _, member = name.rpartition(".")
        spans = re.findall(r"`(?:pb\.)?([^`\n]+)`", places.get(owner, "") if owner else text)
        wanted = f"{member}({', '.join(arguments_of(thing))})" if inspect.isfunction(thing) else member
        if wanted not in [re.sub(r"\*, |\*", "", span) for span in spans] + ["problems", "save(folder)"]:
            missing.append(wanted)
    assert missing == [], missing


def test_the_manual_gives_every_command_with_its_flags():
    text = (ROOT / "docs" / "commands.md").read_text()
    rows = dict(re.findall(r"^\| `([a-z]+)([ `].*)", text.partition("\n## ")[0], re.MULTILINE))
    shared = {"--version", "--set", "--output", "--seed", "--resume", "--no-resume"}  # which are explained once
    assert all(f"`{flag}" in text for flag in shared)
    pairs = [line.split()[1:] for line in commands() if line.split()[-1] not in shared]
    assert [(name, flag) for name, flag in pairs if not re.search(rf"{flag}(?![\w-])", rows.get(name, ""))] == []


def test_every_docstring_gives_the_arguments_the_result_and_an_example():
    faults = []
    for name, thing in current_objects():
        owner, _, member = name.rpartition(".")
        if thing is None:
            faults += [] if f":ivar {member}:" in getattr(pb, owner).__doc__ else [name]
            continue
        text = inspect.getdoc(thing) or ""
        faults += [] if ">>> " in text else [f"{name}: no example"]
        if inspect.isfunction(thing):
            faults += [] if re.findall(r":param (\w+):", text) == arguments_of(thing) else [f"{name}: arguments"]
            returns = inspect.signature(thing).return_annotation not in (None, "None")
            faults += [f"{name}: result"] if returns and "returns" not in text.lower() else []
            faults += [f"{name}: errors"] if "raise " in inspect.getsource(thing) and ":raises" not in text else []
    assert faults == []


def test_the_examples_in_the_docstrings_hold(monkeypatch, tmp_path):
    """A member's example goes on from that of its class."""
    for name in ("configs", "data"):
        shutil.copytree(ROOT / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    runner, names, failures = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), {}, []
    for name, thing in current_objects():
        text = inspect.getdoc(thing) if thing else ""
        example = doctest.DocTestParser().get_doctest(text, names if "." in name else {"pb": pb, "pd": pd}, name, "", 0)
        runner.run(example, out=failures.append, clear_globs=False)
        names = example.globs
    assert runner.tries > 48 and not failures, "".join(failures)
