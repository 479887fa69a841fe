"""A flow diagram of a model's compartments, for a notebook."""

import base64
import io
import warnings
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

    def box(text: str | None) -> str | None:
        return f"{text.partition('[')[0]}[…]" if text and is_large and "[" in text else text

    rates: dict[Arrow, list[str]] = {}
    for each in (own for own in model.unstaged or model.transitions if own.local):
        rate = model.short_forms[each.place][1] if is_large and each.place in model.short_forms else written(each.rate)
        rates.setdefault((box(each.move[0]), box(each.move[1])), []).append(rate)
    for event in (own for own in model.events if not isinstance(own, Transfer)):
        rates.setdefault(
            (box(event.source and whole_of(event.source)), box(event.target and whole_of(event.target))), []
        ).append("events")
    boxes = dict.fromkeys(str(box(each)) for each in model.named_compartments)
    return list(boxes), {arrow: " + ".join(dict.fromkeys(own)) for arrow, own in rates.items()}


def places_of(boxes: list[str], arrows: list[Arrow]) -> dict[str, tuple[int, float]]:
    """Each box's column and row. It stands to the right of the earlier boxes that lead to it."""
    columns: dict[str, int] = {}
    for text in boxes:
        columns[text] = max((columns[a] + 1 for a, b in arrows if b == text and a in columns), default=0)
    stacks = {column: [text for text in boxes if columns[text] == column] for column in columns.values()}
    return {text: (at, (len(own) - 1) / 2 - own.index(text)) for at, own in stacks.items() for text in own}


def diagram_of(model: Model) -> Diagram | None:
    boxes, rates = flows_of(model)
    if not 0 < len(boxes) <= 3 * _MOST_BOXES:
        return None
    from matplotlib.figure import Figure

    labels = {
        key: rate if len(rate) <= _LONGEST_LABEL else rate[: _LONGEST_LABEL - 1] + "…" for key, rate in rates.items()
    }
    width = 0.4 + 1.3 * _LETTER * max(map(len, boxes))
    step = width + max(0.7, 0.2 + 0.8 * _LETTER * max(map(len, labels.values()), default=0))
    row = _ROW * (1.8 if any(None in arrow for arrow in labels) else 1)
    centres = {text: np.array([step * x, row * y]) for text, (x, y) in places_of(boxes, list(labels)).items()}
    figure = Figure()
    axes = figure.add_axes((0, 0, 1, 1), frameon=False, xticks=[], yticks=[])
    drawn = {text: _box(axes, text, centre, width) for text, centre in centres.items()}
    points = [*centres.values(), *(_arrow(axes, arrow, label, centres, drawn, step) for arrow, label in labels.items())]
    margin = np.array([width / 2 + 0.4, 0.35])
    low, high = np.min(points, axis=0) - margin, np.max(points, axis=0) + margin
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    figure.set_size_inches(*(high - low))
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=150)
    moves = ", ".join(f"{source or 'outside'} to {target or 'outside'}" for source, target in rates)
    return Diagram(
        base64.b64encode(buffer.getvalue()).decode(), round(90 * (high - low)[0]), f"People move from {moves}."
    )


def _box(axes: Any, text: str, centre: np.ndarray, width: float) -> Any:
    from matplotlib.patches import FancyBboxPatch

    corner, style = centre - (width / 2, _BOX_HEIGHT / 2), "round,pad=0,rounding_size=0.06"
    axes.text(*centre, text, fontsize=11, **_AS_TYPED)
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
        label, place = f"within: {label}", start + 0.35 * _UP
    else:
        across, up = end - start
        # An arrow that goes back, or past a column, is bent round what lies between.
        between = [abs(y - (start + end)[1] / 2) for x, y in centres.values() if (x - start[0]) * (x - end[0]) < 0]
        room = 0.7 + 0.2 * abs(across) / step + 2.4 * max(between, default=0)
        bend = 0.0 if None in arrow or 0 < across < 1.5 * step else -room / np.hypot(across, up)
        ends: dict[str, Any] = {
            "patchA": boxes.get(str(source)),
            "patchB": boxes.get(str(target)),
            "mutation_scale": 12,
        }
        style: dict[str, Any] = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={bend}", "color": "#555555"}
        axes.add_patch(FancyArrowPatch(tuple(start), tuple(end), **ends, **style))
        place = (start + end) / 2 + bend / 2 * np.array([up, -across]) + 0.13 * _UP * (not bend and not up)
        place = place if source and target else (end - 0.08 * _UP if source else start + 0.08 * _UP)
    axes.text(*place, label, fontsize=8, bbox={"fc": "white", "ec": "none", "pad": 1}, **_AS_TYPED)
    return place
