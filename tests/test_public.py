"""All that public.txt lists is promised to every later release: names may be added, and never removed."""

import inspect

from examples import ROOT

import patchsim_bayes as pb
from patchsim_bayes.cli.arguments import parser
from patchsim_bayes.inputs.schema import config_schema
from patchsim_bayes.model.distributions.families import FAMILIES
from patchsim_bayes.model.distributions.likelihoods import LIKELIHOODS


def called(name, function):
    own = [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
    return f"{name}{inspect.Signature([each for each in own if each.name != 'self'])}"


def python_names():
    for name in pb.__all__:
        if not inspect.isclass(thing := getattr(pb, name)):
            yield called(name, thing)
            continue
        yield name
        for member, value in (inspect.get_annotations(thing) | vars(thing)).items():
            if not member.startswith("_"):
                yield called(f"{name}.{member}", value) if inspect.isfunction(value) else f"{name}.{member}"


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


def test_the_manual_names_all_of_it():
    python, cli = ((ROOT / "docs" / name).read_text() for name in ("python.md", "commands.md"))
    assert [each for each in python_names() if each.partition("(")[0].rpartition(".")[2] not in python] == []
    assert [each for each in commands() if not all(word in cli for word in each.split())] == []
