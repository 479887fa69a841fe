"""`Sensitivity`, in our form or in PatchSim's; and what to write in place of PatchSim's `Calibration`."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from patchsim_bayes.errors import InputError, listed, nearest, quoted
from patchsim_bayes.inputs.config.scope import Scope
from patchsim_bayes.inputs.config.setting import NOTHING, Setting
from patchsim_bayes.inputs.options.inference import MAX_SEED
from patchsim_bayes.inputs.structure.validation import check_names
from patchsim_bayes.model.distributions.priors import Prior
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.graph import Expr, Varies, constant, name, node, total
from patchsim_bayes.model.expressions.parser import parse
from patchsim_bayes.model.expressions.summaries import REDUCTIONS, series_in
from patchsim_bayes.model.reproduction.infection import find_infection
from patchsim_bayes.model.spec.model import Model, whole_of

_PATCHSIM = ("Name", "Method", "BaseSamples", "Seed", "Parameters", "Metrics")
MOST_SAMPLES = 2**20


@dataclass(frozen=True)
class SensitivityOptions:
    outputs: dict[str, Expr]
    ranges: dict[str, Prior]  # PatchSim's, which take the place of all the priors
    samples: int | None = None
    seed: int | None = None


def read_sensitivity(setting: Setting, given: Setting | None, system: System, scope: Scope) -> SensitivityOptions:
    """`given` are outputs in place of the config's."""
    model, fields = system.model, setting.fields(("outputs", *_PATCHSIM))
    outputs = {text: _metric(each, model) for text, each in fields.get("Metrics", NOTHING).entries().items()}
    outputs = {} if given else outputs
    for text, each in (given or fields.get("outputs", NOTHING)).entries().items():
        outputs[text] = _output(each, scope)
        check_names(model, [(series, each.place) for series in series_in(outputs[text], each.place)])
    if "Method" in fields:
        fields["Method"].choice(["sobol"])
    ranges = {text: _range(text, each, model) for text, each in fields.get("Parameters", NOTHING).entries().items()}
    options = SensitivityOptions(outputs or _usual_outputs(system), ranges)
    options = replace(options, seed=fields["Seed"].whole(0, MAX_SEED)) if "Seed" in fields else options
    return replace(options, samples=sample_size(fields["BaseSamples"])) if "BaseSamples" in fields else options


def _output(setting: Setting, scope: Scope) -> Expr:
    return scope.expanded(parse(setting.text("an expression"), setting.place, REDUCTIONS), setting.place)


def written_outputs(setting: Setting) -> list[Expr]:
    """Those of our own form. A fault in the block stops only `sensitivity`."""
    with suppress(InputError):
        outputs = setting.fields(("outputs", *_PATCHSIM)).get("outputs", NOTHING)
        return [_output(each, each.scope) for each in outputs.entries().values()]
    return []


def sample_size(setting: Setting) -> int:
    if (count := setting.whole(2, MOST_SAMPLES)) & (count - 1):
        setting.fail(f"{count} is not a power of 2, which Sobol points need.", f"Use {2 ** count.bit_length()}.")
    return count


def _usual_outputs(system: System) -> dict[str, Expr]:
    infection = find_infection(system)
    infected_people = (variable for variable in infection.infected if variable in infection.species[0])
    people = list(dict.fromkeys(map(whole_of, infected_people)))
    if not people or not infection.moves:
        raise InputError("Sensitivity", "no outputs are named.", 'Add `Sensitivity: {outputs: {height: "peak(I)"}}`.')
    infected, new = total(map(name, people)), total(node("flow", tuple(map(name, each))) for each in infection.moves)
    calls = {"infections": ("cumulative", new), "peak": ("peak", infected), "peak_time": ("peak_time", infected)}
    return {text: node(op, (series,)) for text, (op, series) in calls.items()}


def _range(text: str, setting: Setting, model: Model) -> Prior:
    if text not in model.definitions:
        setting.fail(f"{quoted(text)} is not a parameter.", f"{nearest(text, model.definitions)}Add it to Parameters.")
    if len(setting.items()) != 2:
        setting.fail("this is not a range.", "Write [lower, upper].")
    lower = setting.items()[0].number()
    return Prior("Uniform", (constant(lower), constant(setting.items()[1].number(lower))), place=setting.place)


def _metric(setting: Setting, model: Model) -> Expr:
    """A column is a compartment and the numbers of its patch and any group, from 0."""
    fields, shape = setting.fields(("Columns", "Reduce"), required=("Columns", "Reduce")), model.strata.shape()
    masks: dict[str, np.ndarray] = {}
    for each in fields["Columns"].items():
        found = re.fullmatch("(.+)" + "_([0-9]{1,9})" * len(shape), each.text())
        place = tuple(map(int, found.groups()[1:])) if found else shape
        if not found or found[1] not in model.named_variables or any(np.greater_equal(place, shape)):
            example = f"{model.named_variables[-1]}{'_0' * len(shape)}"
            each.fail(f"{quoted(each.text())} is not a column.", f"Write a compartment and its place, as in {example}.")
        masks.setdefault(found[1], np.zeros(shape))[place] = 1
    if not masks:
        fields["Columns"].fail("the list is empty.", "Name at least one column.")
    series = total(name(text) * constant(mask.ravel(), Varies.STRATUM) for text, mask in masks.items())
    return node({"max": "peak", "final": "final"}[fields["Reduce"].choice(["max", "final"])], (series,))


def in_place_of_calibration(setting: Setting) -> InputError:
    """PatchSim's least squares is maximum likelihood with a normal error whose sd is the `Scale`."""

    def part(of: Setting, key: str) -> Setting:
        return {typed.lower(): each for typed, each in of.entries().items()}.get(key.lower(), NOTHING)

    def uniform(bounds: Setting) -> str:
        return f"Uniform({', '.join(each.text() for each in bounds.items())})"

    lines = ["Priors:", *(f"  {text}: {uniform(each)}" for text, each in part(setting, "Parameters").entries().items())]
    lines.append("Observations:")
    for text, each in part(setting, "Observables").entries().items():
        columns = [own.text() for own in part(each, "Columns").items()]
        mean = " + ".join(dict.fromkeys(re.sub("(_[0-9]+)+$", "", own) for own in columns))
        table = f"file: {part(setting, 'Observations').value}, where: {{observable: {text}}}, time: time, value: value"
        lines.append(f'  {text}: {{{table}, mean: "{mean}", likelihood: Normal({part(each, "Scale").value})}}')
    lines.append("Each mean adds up all patches. For one patch, give the file a `patch` column.")
    if fitted := [text for each in part(setting, "InitialConditions").items() for text in part(each, "Fit").entries()]:
        lines.append(f"To fit the initial {listed(dict.fromkeys(fitted))}, use a name under Initial, with a prior.")
    cause = "this block is PatchSim's, and here its least squares is written as priors and observations."
    return InputError(setting.place, cause, "\n".join(["Add these lines, and run `maximize`:", *lines]))
