"""All that public.txt lists is promised to every later release: names may be added, and never removed."""

import doctest
import inspect
import re
import shutil

import pandas as pd
from examples import ROOT

import patchsim_bayes as pb
from patchsim_bayes.cli.arguments import parser
from patchsim_bayes.inputs.schema import config_schema
from patchsim_bayes.model.distributions.families import FAMILIES
from patchsim_bayes.model.distributions.likelihoods import LIKELIHOODS


def called(name, function):
    own = [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
    return f"{name}{inspect.Signature([each for each in own if each.name != 'self'])}"


def arguments_of(function):
    return [each for each in inspect.signature(function).parameters if each != "self"]


def public_objects():
    """Each name with its class, function or property. A plain attribute has None."""
    for name in pb.__all__:
        yield name, (thing := getattr(pb, name))
        if inspect.isclass(thing):
            members = dict.fromkeys(inspect.get_annotations(thing)) | vars(thing)
            yield from ((f"{name}.{key}", value) for key, value in members.items() if not key.startswith("_"))


def python_names():
    return [called(name, thing) if inspect.isfunction(thing) else name for name, thing in public_objects()]


def commands():
    *options, chooser = parser()._actions
    for command, actions in {"": options, **{name: own._actions for name, own in chooser.choices.items()}}.items():
        for action in actions:
            if action.dest != "help":
                yield " ".join(filter(None, ["patchsim-bayes", command, *(action.option_strings or [action.metavar])]))


def config_keys(schema, path="config"):
    if isinstance(schema, dict):
        if "properties" in schema:
            yield f"{path}: {' '.join(schema['properties'])}"
        for key, each in (schema.get("properties", {}) | schema.get("definitions", {})).items():
            yield from config_keys(each, f"{path}.{key}")
        for each in [schema.get("additionalProperties"), *schema.get("anyOf", ())]:
            yield from config_keys(each, path)


def surface():
    tables = [f"priors: {' '.join(FAMILIES)}", f"likelihoods: {' '.join(LIKELIHOODS)}"]
    return [*python_names(), *commands(), *config_keys(config_schema()), *tables]


def test_the_public_surface_is_the_one_that_is_promised():
    assert surface() == (ROOT / "tests" / "public.txt").read_text().splitlines()


def test_the_manual_gives_every_python_name_with_its_arguments():
    """A member counts only in the section or table row of its own class, and as code."""
    text = (ROOT / "docs" / "python.md").read_text()
    sections = {each.partition("\n")[0].strip("`"): each for each in text.split("\n## ")[1:]}
    places = sections | dict(re.findall(r"^\| `(\w+)` \|(.*)", text, re.MULTILINE))
    missing = []
    for name, thing in public_objects():
        owner, _, member = name.rpartition(".")
        spans = re.findall(r"`(?:pb\.)?([^`\n]+)`", places.get(owner, "") if owner else text)
        wanted = f"{member}({', '.join(arguments_of(thing))})" if inspect.isfunction(thing) else member
        missing += [] if wanted in [re.sub(r"\*, |\*", "", each) for each in spans] else [wanted]
    assert missing == [], missing


def test_the_manual_gives_every_command_with_its_flags():
    text = (ROOT / "docs" / "commands.md").read_text()
    rows = dict(re.findall(r"^\| `([a-z]+)([ `].*)", text.partition("\n## ")[0], re.MULTILINE))
    shared = {"--version", "--set", "--output", "--seed"}  # which the page explains once, under the table
    assert all(f"`{flag}" in text for flag in shared)
    own = [each.split()[1:] for each in commands() if each.split()[-1] not in shared]
    assert [each for each in own if not re.search(rf"{each[1]}(?![\w-])", rows.get(each[0], ""))] == []


def test_every_docstring_gives_the_arguments_the_result_and_an_example():
    faults = []
    for name, thing in public_objects():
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
    for name, thing in public_objects():
        text = inspect.getdoc(thing) if thing else ""
        example = doctest.DocTestParser().get_doctest(text, names if "." in name else {"pb": pb, "pd": pd}, name, "", 0)
        runner.run(example, out=failures.append, clear_globs=False)
        names = example.globs
    assert runner.tries > 48 and not failures, "".join(failures)
