"""A flow diagram of a model's compartments, for a notebook."""

import base64
import io
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from patchsim_bayes.model.expressions.printing import written
from patchsim_bayes.model.spec.events import Transfer
from patchsim_bayes.model.spec.model import Model, whole_of

_MOST_BOXES, _LONGEST_LABEL = 12, 34
_BOX_HEIGHT, _ROW, _LETTER = 0.42, 1.0, 0.075  # inches
_UP = np.array([0.0, 1.0])
_AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False, "ha": "center", "va": "center"}

Arrow = tuple[str | None, str | None]


class Diagram(NamedTuple):
    png: str  # in base 64
    width: int  # in a page's pixels
    description: str


def flows_of(model: Model) -> tuple[list[str], dict[Arrow, str]]:
    """The boxes, and each arrow's rate. A large model has one box for all the values of a compartment's indices."""
    is_large = len(model.named_compartments) > _MOST_BOXES

    def box(compartment: str | None) -> str | None:
        if compartment and is_large and "[" in compartment:
            return f"{compartment.partition('[')[0]}[…]"
        return compartment

    rates = defaultdict[Arrow, list[str]](list)
    for transition in model.unstaged or model.transitions:
        if transition.local:
            source, target = transition.move
            is_short = is_large and transition.place in model.short_forms
            rate = model.short_forms[transition.place][1] if is_short else written(transition.rate)
            rates[box(source), box(target)].append(rate)
    for event in model.events:
        if not isinstance(event, Transfer):
            source = event.source and whole_of(event.source)
            target = event.target and whole_of(event.target)
            rates[box(source), box(target)].append("events")
    boxes = dict.fromkeys(str(box(compartment)) for compartment in model.named_compartments)
    return list(boxes), {arrow: " + ".join(dict.fromkeys(terms)) for arrow, terms in rates.items()}


def places_of(boxes: list[str], arrows: list[Arrow]) -> dict[str, tuple[int, float]]:
    """Each box's column and row. It stands to the right of the earlier boxes that lead to it."""
    columns: dict[str, int] = {}
    for box in boxes:
        earlier = [columns[source] for source, target in arrows if target == box and source in columns]
        columns[box] = max(earlier, default=-1) + 1
    places: dict[str, tuple[int, float]] = {}
    for column in dict.fromkeys(columns.values()):
        stack = [box for box in boxes if columns[box] == column]
        places |= {box: (column, (len(stack) - 1) / 2 - position) for position, box in enumerate(stack)}
    return places


def diagram_of(model: Model) -> Diagram | None:
    boxes, rates = flows_of(model)
    if not 0 < len(boxes) <= 3 * _MOST_BOXES:
        return None
    from patchsim_bayes.outputs.drawing.figures import without_glyph_warnings

    figure = _figure(boxes, {arrow: _label(rate) for arrow, rate in rates.items()})
    buffer = io.BytesIO()
    with without_glyph_warnings():
        figure.savefig(buffer, format="png", dpi=150)
    png = base64.b64encode(buffer.getvalue()).decode()
    moves = ", ".join(f"{source or 'outside'} to {target or 'outside'}" for source, target in rates)
    return Diagram(png, round(90 * figure.get_figwidth()), f"People move from {moves}.")


def _label(rate: str) -> str:
    return rate if len(rate) <= _LONGEST_LABEL else rate[: _LONGEST_LABEL - 1] + "…"


def _figure(boxes: list[str], labels: dict[Arrow, str]) -> Any:
    """Its axes are in inches."""
    from matplotlib.figure import Figure

    width = 0.4 + 1.3 * _LETTER * max(map(len, boxes))
    step = width + max(0.7, 0.2 + 0.8 * _LETTER * max(map(len, labels.values()), default=0))
    has_births_or_deaths = any(None in arrow for arrow in labels)
    row = 1.8 * _ROW if has_births_or_deaths else _ROW
    centres = {box: np.array([step * x, row * y]) for box, (x, y) in places_of(boxes, list(labels)).items()}
    figure = Figure()
    axes = figure.add_axes((0, 0, 1, 1), frameon=False, xticks=[], yticks=[])
    drawn = {box: _box(axes, box, centre, width) for box, centre in centres.items()}
    label_places = [_arrow(axes, arrow, label, centres, drawn, step) for arrow, label in labels.items()]
    points = [*centres.values(), *label_places]
    margin = np.array([width / 2 + 0.4, 0.35])
    low, high = np.min(points, axis=0) - margin, np.max(points, axis=0) + margin
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    figure.set_size_inches(*(high - low))
    return figure


def _box(axes: Any, name: str, centre: np.ndarray, width: float) -> Any:
    from matplotlib.patches import FancyBboxPatch

    corner = centre - (width / 2, _BOX_HEIGHT / 2)
    style = "round,pad=0,rounding_size=0.06"
    axes.text(*centre, name, fontsize=11, **_AS_TYPED)
    return axes.add_patch(FancyBboxPatch(tuple(corner), width, _BOX_HEIGHT, boxstyle=style, fc="#dcebf7", ec="#0072b2"))


def _arrow(
    axes: Any, arrow: Arrow, label: str, centres: dict[str, np.ndarray], boxes: dict[str, Any], step: float
) -> np.ndarray:
    """Returns where its label is. Births come from above, and deaths go below."""
    from matplotlib.patches import FancyArrowPatch

    source, target = arrow
    start = centres[source] if source else centres[str(target)] + 0.6 * _UP
    end = centres[target] if target else start - 0.6 * _UP
    if source == target:
        label = f"within: {label}"
        place = start + 0.35 * _UP
    else:
        bend = 0.0 if None in arrow else _bend(start, end, centres, step)
        axes.add_patch(
            FancyArrowPatch(
                tuple(start),
                tuple(end),
                patchA=boxes.get(str(source)),
                patchB=boxes.get(str(target)),
                mutation_scale=12,
                arrowstyle="-|>",
                connectionstyle=f"arc3,rad={bend}",
                color="#555555",
            )
        )
        place = _label_place(arrow, start, end, bend)
    axes.text(*place, label, fontsize=8, bbox={"fc": "white", "ec": "none", "pad": 1}, **_AS_TYPED)
    return place


def _bend(start: np.ndarray, end: np.ndarray, centres: dict[str, np.ndarray], step: float) -> float:
    """An arrow that goes back, or past a column, is bent round what lies between."""
    across, up = end - start
    if 0 < across < 1.5 * step:
        return 0.0
    between = [abs(y - (start + end)[1] / 2) for x, y in centres.values() if (x - start[0]) * (x - end[0]) < 0]
    room = 0.7 + 0.2 * abs(across) / step + 2.4 * max(between, default=0)
    return -room / np.hypot(across, up)


def _label_place(arrow: Arrow, start: np.ndarray, end: np.ndarray, bend: float) -> np.ndarray:
    source, target = arrow
    if not source:
        return start + 0.08 * _UP
    if not target:
        return end - 0.08 * _UP
    across, up = end - start
    middle = (start + end) / 2 + bend / 2 * np.array([up, -across])
    is_level = not bend and not up
    return middle + 0.13 * _UP if is_level else middle
