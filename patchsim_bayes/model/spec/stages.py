"""`Stages`: a compartment as several in a row, so that a stay there has an Erlang distribution."""

from collections.abc import Iterator
from dataclasses import replace

from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.transitions import Transition, per_capita_rate


def with_stages(model: Model) -> Model:
    """Movements and events name their stages already."""
    progressions = {transition for staged in model.stages for transition in model.progression_of(staged)}
    transitions = [part for whole in model.transitions for part in _staged(model, whole, whole in progressions)]
    compartments = [stage for compartment in model.compartments for stage in model.stages_of(compartment)]
    return replace(model, compartments=tuple(compartments), transitions=tuple(transitions), unstaged=model.transitions)


def _staged(model: Model, whole: Transition, is_progression: bool) -> Iterator[Transition]:
    part = replace(whole, target=whole.target and model.stages_of(whole.target)[0], written_as=whole.move)
    if whole.source is None or whole.source not in model.stages:
        yield part if whole.target in model.stages else whole
        return
    stages = model.stages_of(whole.source)
    rate = whole.rate if whole.per_capita else per_capita_rate(whole.rate, whole.source)
    part = replace(part, rate=len(stages) * rate if is_progression else rate, per_capita=True)
    for stage, following in zip(stages, [*stages[1:], None], strict=True):
        is_inner = is_progression and following is not None
        yield replace(part, source=stage, target=following if is_inner else part.target, counted=not is_inner)
