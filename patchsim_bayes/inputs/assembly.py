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
from patchsim_bayes.inputs.observations.streams import Operator, first_period, make_stream, read_operator
from patchsim_bayes.inputs.options.forecast import Forecast
from patchsim_bayes.inputs.options.sensitivity import written_outputs
from patchsim_bayes.inputs.options.solver import read_solver, read_time_step, read_times
from patchsim_bayes.inputs.structure import validation
from patchsim_bayes.inputs.structure.advice.plausibility import advise
from patchsim_bayes.inputs.structure.coupling import with_coupling
from patchsim_bayes.inputs.structure.covariates import read_covariate
from patchsim_bayes.inputs.structure.events import read_event
from patchsim_bayes.inputs.structure.implied_names import with_implied_names
from patchsim_bayes.inputs.structure.indices import short_forms
from patchsim_bayes.inputs.structure.initial import read_start
from patchsim_bayes.inputs.structure.movements import read_ageing, read_movements
from patchsim_bayes.inputs.structure.parameters import read_overrides, read_parameters
from patchsim_bayes.inputs.structure.priors import read_priors
from patchsim_bayes.inputs.structure.stages import read_stages
from patchsim_bayes.inputs.structure.transitions import interpreted, read_transitions
from patchsim_bayes.inputs.structure.validation import Placed
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.sources import Sources
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.equations.checks import check_values
from patchsim_bayes.model.equations.system import System, build_system
from patchsim_bayes.model.expressions.graph import Varies, constant
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.species import outside_the_population
from patchsim_bayes.model.spec.stages import with_stages
from patchsim_bayes.model.spec.transitions import Transition


def assemble(
    root: Setting, config: Fields, patches: Patches, reports: list[Reports], sources: Sources, notices: Notices
) -> System:
    model, is_stated = _as_written(root, config, patches, sources)
    observed = [(stream, read_operator(stream)) for stream in reports]
    model = replace(model, start=model.start or first_period(model, observed))
    model = with_coupling(model, config, patches, sources, notices)
    model = _with_timed_tables(model, config, patches, sources, _end_of_data(model, reports))
    model = _with_resting_walks(model)
    model = _with_every_name(model, observed, patches, notices)
    model = interpreted(model, is_stated, notices)
    if model.stages:
        model = with_stages(model)
    validation.check_uses(model)
    for stream, operator in observed:
        model = _with_stream(model, stream, operator, notices)
    validation.check_priors_are_used(model, [*model.expressions, *written_outputs(config.get("Sensitivity", NOTHING))])
    system = build_system(model)
    check_values(system)
    _advise(system, config, notices)
    return system


def _as_written(
    root: Setting, config: Fields, patches: Patches, sources: Sources
) -> tuple[Model, dict[Transition, bool]]:
    """The model without its links, timed tables and streams; and which transitions say if they are rates or flows."""
    slopes = {slope.identifier(key): slope for key, slope in config.get("Continuous", NOTHING).entries().items()}
    start = read_start(config, tuple(slopes), patches, sources, root.source, partial(_other_species, config))
    is_stated = read_transitions(config.get("Transitions", NOTHING), start.compartments)
    if not (is_stated or slopes or config.keys() & {"Movements", "Ageing", "Events"}):
        root.fail("there are no Transitions.", 'Add some, such as `I -> R: "gamma"` under Transitions.')
    overrides, places = read_overrides(config.get("PatchParameters", NOTHING), patches)
    parameters = config.get("Parameters", NOTHING)
    places |= {name: setting.place for name, setting in (parameters.entries() | slopes).items()}
    if "Onset" in config:
        places["Onset"] = config["Onset"].place
    places |= {f"Initial.{variable}": place for variable, place in start.places.items()}
    stages = read_stages(config.get("Stages", NOTHING), start.compartments, is_stated)
    model = Model(
        strata=patches.strata,
        population=constant(patches.population, Varies.STRATUM),
        compartments=start.compartments,
        transitions=tuple(is_stated),
        initial=start.counts,
        parameters=read_parameters(parameters),
        overrides=overrides,
        continuous={variable: slope.expression() for variable, slope in slopes.items()},
        solver=read_solver(config),
        time_step=read_time_step(config),
        priors=read_priors(config.get("Priors", NOTHING), patches),
        start=date.fromordinal(day_of(config["StartDate"])) if "StartDate" in config else None,
        onset=config["Onset"].expression() if "Onset" in config else None,
        stages=stages.counts,
        progressions=stages.progressions,
        short_forms=short_forms(root),
        places=places,
    )
    return model, is_stated


def _with_every_name(
    model: Model, observed: list[tuple[Reports, Operator]], patches: Patches, notices: Notices
) -> Model:
    """Gives a value to each name that is used without being defined, and refuses any that is left."""
    in_streams: list[Placed] = []
    in_likelihoods: list[Placed] = []  # which may also use `mean`
    elsewhere: list[Placed] = []
    for reports, operator in observed:
        for key, expression in operator.by_key:
            placed = (expression, reports.table.options[key].place)
            in_streams.append(placed)
            (in_likelihoods if key == "likelihood" else elsewhere).append(placed)
    model = with_implied_names(model, patches, in_streams, notices)
    validation.check_definitions(model)
    model = with_reporting_priors(model, [operator for _, operator in observed], replace_numbers=not model.priors)
    validation.check_names(model, [*validation.placed_expressions(model), *elsewhere], patches.columns)
    validation.check_names(model, in_likelihoods, [*patches.columns, "mean"])
    return model


def _with_stream(model: Model, reports: Reports, operator: Operator, notices: Notices) -> Model:
    stream = make_stream(model, reports, completed(operator, reports, model, notices))
    validation.check_stream(model, stream)
    model, stream = with_reporting(model, stream, reports)
    return replace(model, streams=(*model.streams, stream))


def _advise(system: System, config: Fields, notices: Notices) -> None:
    times = read_times(config)
    forecast = Forecast().changed_by(config.get("Forecast"))
    if forecast.hub:
        for line in forecast.hub.notes(system.model, forecast.total):
            notices.note(line)
    ends = [stream.ends[-1] + forecast.horizon for stream in system.model.streams]
    if times is not None:
        ends.append(times[-1])
    advise(system, max(ends, default=None), notices)


def _other_species(config: Fields, compartments: tuple[str, ...]) -> set[str]:
    """As far as the arrows tell, since the initial counts are read before the rates have values."""
    transitions = read_transitions(config.get("Transitions", NOTHING), compartments)
    links = [
        (transition.source, transition.target) for transition in transitions if transition.source and transition.target
    ]
    return outside_the_population(compartments, links)


def _with_resting_walks(model: Model) -> Model:
    """Outside a fit a walk stays at 0, unless Parameters gives it another number."""
    unset = {name: prior for name, prior in model.priors.items() if name not in model.parameters}
    walks = {name: prior for name, prior in unset.items() if prior.structure.varies_in_time}
    places = {name: prior.place for name, prior in walks.items()} | dict(model.places)
    return replace(model, parameters=dict(model.parameters) | {name: constant(0) for name in walks}, places=places)


def _end_of_data(model: Model, reports: list[Reports]) -> float:
    origin = model.start.toordinal() if model.start else 0
    return max((stream.stamps.max() - origin * stream.dated for stream in reports), default=math.inf)


def _with_timed_tables(model: Model, config: Fields, patches: Patches, sources: Sources, until: float) -> Model:
    parameters = dict(model.parameters)
    places = dict(model.places)
    for name, setting in config.get("Covariates", NOTHING).entries().items():
        if setting.identifier(name) in (*parameters, *model.priors):
            setting.fail(f"{quoted(name)} is also a parameter.", "Rename one of the two.")
        parameters[name] = read_covariate(name, setting, model, patches, sources, until=until)
        places[name] = setting.place
    events = [read_event(entry, model, patches, sources) for entry in config.get("Events", NOTHING).items()]
    moving = [*read_movements(config.get("Movements", NOTHING), model, patches, sources), *read_ageing(config, model)]
    return replace(
        model, parameters=parameters, places=places, events=tuple(events), transitions=(*model.transitions, *moving)
    )
