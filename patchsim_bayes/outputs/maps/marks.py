"""Where a map's points, arrows and names go. `point` is the length of a printer's point in the map's units."""

import numpy as np

from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.outputs.maps.content import MapContent

_SIDES = np.array([(0, -1), (0, 1), (1, 0), (-1, 0), (0.7, -1), (-0.7, -1), (0.7, 1), (-0.7, 1)])
_BEND = 0.2  # of an arrow, so that the two directions between a pair lie apart


def radius_of(content: MapContent, point: float) -> float:
    """Of a patch that has no shape."""
    left, bottom, right, top = content.bounds
    radius = max(right - left, top - bottom) / np.sqrt(len(content.patches)) / 8
    most_points = 4.5 if any(content.rings) else 15
    return float(np.clip(radius, 0.75 * point, most_points * point))


def _gaps(content: MapContent, point: float) -> Floats:
    """(patch,): how far a name or an arrow keeps from the centre."""
    is_point = np.array([not rings for rings in content.rings])
    return 3 * point + radius_of(content, point) * is_point


def arrows_of(content: MapContent, point: float) -> list[Floats]:
    """Their outlines, the narrowest first."""
    gaps = _gaps(content, point)
    outlines = []
    for source, target, infections in reversed(content.routes):
        start, end = complex(*content.centres[source]), complex(*content.centres[target])
        half_width = (0.5 + 1.3 * infections / content.routes[0][2]) * point
        outlines.append(_arrow(start, end, gaps[[source, target]], half_width, point))
    return outlines


def _arrow(start: complex, end: complex, gaps: Floats, half_width: float, point: float) -> Floats:
    """An outline that begins and ends at its tail, and has its tip in the middle. A place is x + iy."""
    length = abs(end - start)
    tail_gap, tip_gap = np.minimum(gaps, 0.3 * length)
    head = min(2 * half_width + 6 * point, max(0.6 * (length - tail_gap - tip_gap), 3 * point))
    shares = np.linspace(tail_gap, max(length - tip_gap - head, tail_gap), 10) / length
    shaft = start + (end - start) * shares * (1 - 2j * _BEND * (1 - shares))
    heading = (end - start) * (1 - 2j * _BEND * (1 - 2 * shares))
    across = 1j * heading / np.abs(heading)
    tip = shaft[-1] - 1j * across[-1] * head
    spine = np.append(shaft, shaft[-1])  # whose last point is that of the barbs
    sides = np.append(across * min(half_width, head / 4), across[-1] * head / 2.2)
    outline = np.concatenate([spine + sides, [tip], (spine - sides)[::-1]])
    return np.column_stack([outline.real, outline.imag])


def places_of(content: MapContent, names: dict[int, str], point: float, frame: Floats) -> list[Floats]:
    """Each name's centre: in the frame, and on the side of its patch that is furthest from all else."""
    gaps = _gaps(content, point)
    centres = content.centres[list(names)]
    rims = (centres[:, None] + radius_of(content, point) * _SIDES[:4]).reshape(-1, 2)
    patch_of_rim = np.repeat(list(names), 4)
    taken = np.vstack([np.empty((0, 2)), *arrows_of(content, point)])
    places = []
    for (patch, name), centre in zip(names.items(), centres, strict=True):
        half = point * np.array([2.3 * len(name), 4])  # of the name's width and height, roughly
        choices = centre + _SIDES * (half + gaps[patch])
        obstacles = np.vstack([taken, rims[patch_of_rim != patch]])
        room = (np.abs(obstacles[:, None] - choices) - half).max(axis=2).min(axis=0, initial=2 * point)
        inside = np.minimum(choices - half - frame[0], frame[1] - choices - half).min(axis=1)
        room = np.where(inside < 0, np.minimum(room, inside - 10 * point), room)
        place = choices[room.argmax()]
        places.append(place)
        taken = np.vstack([taken, place + np.linspace(-1, 1, 5)[:, None] * [half[0], 0]])
    return places
