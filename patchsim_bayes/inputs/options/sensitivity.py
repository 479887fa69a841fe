"""`Sensitivity`, in our form or in PatchSim's; and what to write in place of PatchSim's `Calibration`."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from patchsim_bayes.errors import InputError, listed, nearest, quoted
from patchsim_bayes.inputs.config.scope import Scope
from patchsim_bayes.inputs.config.setting import NOTHING, Setting
from patchsim_bayes.inputs.keys.options import MAX_SEED, METRIC_KEYS, SENSITIVITY_KEYS
from patchsim_bayes.inputs.structure.validation import check_names
from patchsim_bayes.model.distributions.priors import Prior
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.graph import Expr, Varies, constant, name, node, total
from patchsim_bayes.model.expressions.parser import parse
from patchsim_bayes.model.expressions.summaries import REDUCTIONS, series_in
from patchsim_bayes.model.reproduction.infection import find_infection
from patchsim_bayes.model.spec.model import Model, whole_of

MOST_SAMPLES = 2**20


@dataclass(frozen=True)
class SensitivityOptions:
    outputs: dict[str, Expr]
    ranges: dict[str, Prior]  # PatchSim's, which take the place of all the priors
    samples: int | None = None
    seed: int | None = None


def read_sensitivity(setting: Setting, given: Setting | None, system: System, scope: Scope) -> SensitivityOptions:
    """`given` are outputs in place of the config's."""
    model = system.model
    fields = setting.fields(SENSITIVITY_KEYS)
    metrics = {label: _metric(entry, model) for label, entry in fields.get("Metrics", NOTHING).entries().items()}
    outputs = {} if given else metrics
    for label, entry in (given or fields.get("outputs", NOTHING)).entries().items():
        outputs[label] = _output(entry, scope)
        check_names(model, [(series, entry.place) for series in series_in(outputs[label], entry.place)])
    if "Method" in fields:
        fields["Method"].choice(SENSITIVITY_KEYS["Method"].choices)
    bounds = fields.get("Parameters", NOTHING).entries()
    ranges = {parameter: _range(parameter, entry, model) for parameter, entry in bounds.items()}
    return SensitivityOptions(
        outputs or _usual_outputs(system),
        ranges,
        seed=fields["Seed"].whole(0, MAX_SEED) if "Seed" in fields else None,
        samples=sample_size(fields["BaseSamples"]) if "BaseSamples" in fields else None,
    )


def _output(setting: Setting, scope: Scope) -> Expr:
    return scope.expanded(parse(setting.text("an expression"), setting.place, REDUCTIONS), setting.place)


def written_outputs(setting: Setting) -> list[Expr]:
    """Those of our own form. A fault in the block stops only `sensitivity`."""
    with suppress(InputError):
        outputs = setting.fields(SENSITIVITY_KEYS).get("outputs", NOTHING)
        return [_output(output, output.scope) for output in outputs.entries().values()]
    return []


def sample_size(setting: Setting) -> int:
    count = setting.whole(2, MOST_SAMPLES)
    if count.bit_count() != 1:
        setting.fail(f"{count} is not a power of 2, which Sobol points need.", f"Use {2 ** count.bit_length()}.")
    return count


def _usual_outputs(system: System) -> dict[str, Expr]:
    infection = find_infection(system)
    infected_people = (variable for variable in infection.infected if variable in infection.species[0])
    people = list(dict.fromkeys(map(whole_of, infected_people)))
    if not people or not infection.moves:
        raise InputError("Sensitivity", "no outputs are named.", 'Add `Sensitivity: {outputs: {height: "peak(I)"}}`.')
    infected = total(map(name, people))
    newly_infected = total(node("flow", tuple(map(name, move))) for move in infection.moves)
    return {
        "infections": node("cumulative", (newly_infected,)),
        "peak": node("peak", (infected,)),
        "peak_time": node("peak_time", (infected,)),
    }


def _range(parameter: str, setting: Setting, model: Model) -> Prior:
    if parameter not in model.definitions:
        remedy = f"{nearest(parameter, model.definitions)}Add it to Parameters."
        setting.fail(f"{quoted(parameter)} is not a parameter.", remedy)
    bounds = setting.items()
    if len(bounds) != 2:
        setting.fail("this is not a range.", "Write [lower, upper].")
    lower = bounds[0].number()
    upper = bounds[1].number(above=lower)
    return Prior("Uniform", (constant(lower), constant(upper)), place=setting.place)


def _metric(setting: Setting, model: Model) -> Expr:
    fields = setting.fields(METRIC_KEYS)
    masks: dict[str, np.ndarray] = {}
    for column in fields["Columns"].items():
        variable, position = _variable_and_position(column, model)
        masks.setdefault(variable, np.zeros(model.strata.shape()))[position] = 1
    if not masks:
        fields["Columns"].fail("the list is empty.", "Name at least one column.")
    series = total(name(variable) * constant(mask.ravel(), Varies.STRATUM) for variable, mask in masks.items())
    reduction = fields["Reduce"].choice(METRIC_KEYS["Reduce"].choices)
    return node("peak" if reduction == "max" else reduction, (series,))


def _variable_and_position(column: Setting, model: Model) -> tuple[str, tuple[int, ...]]:
    """A column is a compartment and the numbers of its patch and any group, from 0."""
    shape = model.strata.shape()
    if match := re.fullmatch("(.+)" + "_([0-9]{1,9})" * len(shape), column.text()):
        variable, *numbers = match.groups()
        position = tuple(map(int, numbers))
        if variable in model.named_variables and all(np.less(position, shape)):
            return variable, position
    example = f"{model.named_variables[-1]}{'_0' * len(shape)}"
    column.fail(f"{quoted(column.text())} is not a column.", f"Write a compartment and its place, as in {example}.")


def in_place_of_calibration(setting: Setting) -> InputError:
    """PatchSim's least squares is maximum likelihood with a normal error whose sd is the `Scale`."""
    lines = ["Add these lines, and run `maximize`:", "Priors:"]
    for parameter, bounds in _under(setting, "Parameters").entries().items():
        lines.append(f"  {parameter}: Uniform({', '.join(bound.text() for bound in bounds.items())})")
    lines.append("Observations:")
    for label, observable in _under(setting, "Observables").entries().items():
        lines.append(_as_stream(label, observable, _under(setting, "Observations")))
    lines.append("Each mean adds up all patches. For one patch, give the file a `patch` column.")
    conditions = _under(setting, "InitialConditions").items()
    fitted = [compartment for condition in conditions for compartment in _under(condition, "Fit").entries()]
    if fitted:
        lines.append(f"To fit the initial {listed(dict.fromkeys(fitted))}, use a name under Initial, with a prior.")
    cause = "this block is PatchSim's, and here its least squares is written as priors and observations."
    return InputError(setting.place, cause, "\n".join(lines))


def _as_stream(label: str, observable: Setting, file: Setting) -> str:
    columns = [column.text() for column in _under(observable, "Columns").items()]
    mean = " + ".join(dict.fromkeys(re.sub("(_[0-9]+)+$", "", column) for column in columns))
    table = f"file: {file.value}, where: {{observable: {label}}}, time: time, value: value"
    return f'  {label}: {{{table}, mean: "{mean}", likelihood: Normal({_under(observable, "Scale").value})}}'


def _under(setting: Setting, key: str) -> Setting:
    """The block is only quoted, so its keys are not checked."""
    return {typed.lower(): entry for typed, entry in setting.entries().items()}.get(key.lower(), NOTHING)
