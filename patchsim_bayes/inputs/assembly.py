"""Puts the parts of a config together into one checked model."""

import math
from dataclasses import replace
from datetime import date
from functools import partial

from patchsim_bayes.errors import quoted
from patchsim_bayes.inputs.config.setting import NOTHING, Fields, Setting
from patchsim_bayes.inputs.formats.calendars import day_of
from patchsim_bayes.inputs.observations.defaults import completed, with_reporting_priors
from patchsim_bayes.inputs.observations.reporting import with_reporting
from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.inputs.observations.streams import first_period, make_stream, read_operator
from patchsim_bayes.inputs.options.forecast import Forecast
from patchsim_bayes.inputs.options.sensitivity import written_outputs
from patchsim_bayes.inputs.options.solver import read_solver, read_time_step, read_times
from patchsim_bayes.inputs.structure import validation
from patchsim_bayes.inputs.structure.coupling import with_coupling
from patchsim_bayes.inputs.structure.covariates import read_covariate
from patchsim_bayes.inputs.structure.events import read_event
from patchsim_bayes.inputs.structure.implied_names import with_implied_names
from patchsim_bayes.inputs.structure.indices import short_forms
from patchsim_bayes.inputs.structure.initial import read_start
from patchsim_bayes.inputs.structure.movements import read_ageing, read_movements
from patchsim_bayes.inputs.structure.parameters import read_overrides, read_parameters
from patchsim_bayes.inputs.structure.plausibility import advise
from patchsim_bayes.inputs.structure.priors import read_priors
from patchsim_bayes.inputs.structure.stages import read_stages
from patchsim_bayes.inputs.structure.transitions import interpreted, read_transitions
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.sources import Sources
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.equations.checks import check_values
from patchsim_bayes.model.equations.system import System, build_system
from patchsim_bayes.model.expressions.graph import Varies, constant
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.species import outside_the_population
from patchsim_bayes.model.spec.stages import with_stages


def assemble(
    root: Setting, config: Fields, patches: Patches, reports: list[Reports], sources: Sources, notices: Notices
) -> System:
    slopes = {each.identifier(text): each for text, each in config.get("Continuous", NOTHING).entries().items()}
    start = read_start(config, tuple(slopes), patches, sources, root.source, partial(_other_species, config))
    transitions = read_transitions(config.get("Transitions", NOTHING), start.compartments)
    if not (transitions or slopes or config.keys() & {"Movements", "Ageing", "Events"}):
        root.fail("there are no Transitions.", 'Add some, such as `I -> R: "gamma"` under Transitions.')
    overrides, places = read_overrides(config.get("PatchParameters", NOTHING), patches)
    places |= {text: each.place for text, each in (config.get("Parameters", NOTHING).entries() | slopes).items()}
    places |= {"Onset": config["Onset"].place} if "Onset" in config else {}
    stages = read_stages(config.get("Stages", NOTHING), start.compartments, transitions)
    model = Model(
        strata=patches.strata,
        population=constant(patches.population, Varies.STRATUM),
        compartments=start.compartments,
        transitions=tuple(transitions),
        initial=start.counts,
        parameters=read_parameters(config.get("Parameters", NOTHING)),
        overrides=overrides,
        continuous={text: each.expression() for text, each in slopes.items()},
        solver=read_solver(config),
        time_step=read_time_step(config),
        priors=read_priors(config.get("Priors", NOTHING), patches),
        start=date.fromordinal(day_of(config["StartDate"])) if "StartDate" in config else None,
        onset=config["Onset"].expression() if "Onset" in config else None,
        stages=stages.counts,
        progressions=stages.progressions,
        short_forms=short_forms(root),
        places=places | {f"Initial.{text}": place for text, place in start.places.items()},
    )
    operators = [read_operator(each) for each in reports]
    pairs = list(zip(reports, operators, strict=True))
    model = replace(model, start=model.start or first_period(model, pairs))
    model = with_coupling(model, config, patches, sources, notices)
    model = _with_timed_tables(model, config, patches, sources, _end_of_data(model, reports))
    written = [(key, part, each.table.options[key].place) for each, operator in pairs for key, part in operator.by_key]
    observed = [(part, place) for _, part, place in written]
    model = _with_resting_walks(model)
    model = with_implied_names(model, patches, observed, notices)
    validation.check_definitions(model)
    model = with_reporting_priors(model, operators, replace_numbers=not model.priors)
    validation.check_names(
        model,
        [*validation.placed_expressions(model), *(e[1:] for e in written if e[0] != "likelihood")],
        patches.columns,
    )
    validation.check_names(model, [each[1:] for each in written if each[0] == "likelihood"], [*patches.columns, "mean"])
    model = interpreted(model, transitions, notices)
    model = with_stages(model) if model.stages else model
    validation.check_uses(model)
    for each, operator in pairs:
        stream = make_stream(model, each, completed(operator, each, model, notices))
        validation.check_stream(model, stream)
        model, stream = with_reporting(model, stream, each)
        model = replace(model, streams=(*model.streams, stream))
    validation.check_priors_are_used(model, [*model.expressions, *written_outputs(config.get("Sensitivity", NOTHING))])
    system = build_system(model)
    check_values(system)
    times, forecast = read_times(config), Forecast().changed_by(config.get("Forecast"))
    for line in forecast.hub.notes(model, forecast.total) if forecast.hub else ():
        notices.note(line)
    ends = [each.ends[-1] + forecast.horizon for each in model.streams] + ([] if times is None else [times[-1]])
    advise(system, max(ends, default=None), notices)
    return system


def _other_species(config: Fields, compartments: tuple[str, ...]) -> set[str]:
    """As far as the arrows tell, since the initial counts are read before the rates have values."""
    transitions = read_transitions(config.get("Transitions", NOTHING), compartments)
    links = [(each.source, each.target) for each in transitions if each.source and each.target]
    return outside_the_population(compartments, links)


def _with_resting_walks(model: Model) -> Model:
    """Outside a fit a walk stays at 0, unless Parameters gives it another number."""
    unset = {text: prior for text, prior in model.priors.items() if text not in model.parameters}
    walks = {text: prior for text, prior in unset.items() if prior.structure.varies_in_time}
    places = {text: prior.place for text, prior in walks.items()} | dict(model.places)
    return replace(model, parameters=dict(model.parameters) | {text: constant(0) for text in walks}, places=places)


def _end_of_data(model: Model, reports: list[Reports]) -> float:
    origin = model.start.toordinal() if model.start else 0
    return max((stream.stamps.max() - origin * stream.dated for stream in reports), default=math.inf)


def _with_timed_tables(model: Model, config: Fields, patches: Patches, sources: Sources, until: float) -> Model:
    parameters, places = dict(model.parameters), dict(model.places)
    for text, setting in config.get("Covariates", NOTHING).entries().items():
        if setting.identifier(text) in (*parameters, *model.priors):
            setting.fail(f"{quoted(text)} is also a parameter.", "Rename one of the two.")
        parameters[text] = read_covariate(text, setting, model, patches, sources, until=until)
        places[text] = setting.place
    events = [read_event(each, model, patches, sources) for each in config.get("Events", NOTHING).items()]
    moving = [*read_movements(config.get("Movements", NOTHING), model, patches, sources), *read_ageing(config, model)]
    return replace(
        model, parameters=parameters, places=places, events=tuple(events), transitions=(*model.transitions, *moving)
    )
