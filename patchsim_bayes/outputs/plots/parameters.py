"""Plots of parameters: prior against posterior, pairs, and traces."""

from collections.abc import Mapping
from itertools import combinations_with_replacement

import numpy as np

from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.model.spec.layout import Layout
from patchsim_bayes.outputs.drawing.pages import BLUE, GREY, PALETTE, RED, Axis, Mark, Page, Panel, shortened


def representative(layout: Layout, most: int) -> list[str]:
    """Labels for a plot with little room: one of each name first, shared names before the others, then more patches."""
    labels = layout.labels()
    by_name = [labels[part] for part in layout.slices.values()]
    ranks = {label: (rank, len(same_name) > 1) for same_name in by_name for rank, label in enumerate(same_name)}
    chosen = set(sorted(labels, key=ranks.__getitem__)[:most])
    return sorted((label for label in labels if label in chosen), key=lambda label: ranks[label][1])


def _histogram(sample: Floats, ends: Floats, colour: str, label: str = "", logged: bool = False) -> Mark:
    """With a height of 1."""
    if logged:
        sample = np.log(np.maximum(sample, 1e-300))
        ends = np.log(ends)
    low, high = ends
    counts, edges = np.histogram(sample, bins=30, range=(low, max(high, low + 1e-9 * (1 + abs(low)))))
    x = (np.exp(edges) if logged else edges).repeat(2)[1:-1]
    return Mark(x, 0 * x, colour, alpha=0.55, top=counts.repeat(2) / counts.max(), label=label)


def priors_page(priors: Mapping[str, Floats], posteriors: Mapping[str, Floats], title: str) -> Page:
    panels = []
    for label, draws in posteriors.items():
        prior = priors[label][np.isfinite(priors[label])]
        posterior = draws.ravel()
        ranges = np.array([np.quantile(sample, [0.004, 0.996]) for sample in (prior, posterior)])
        is_positive = min(prior.min(), posterior.min()) >= 0 and ranges.min() > 0
        logged = is_positive and ranges.max() > 8 * np.median(prior)
        marks = [
            _histogram(prior, ranges[0], GREY, "prior", logged),
            _histogram(posterior, ranges[1], BLUE, "posterior (both scaled to the same height)", logged),
        ]
        x = Axis.around([mark.x for mark in marks], "log" if logged else "linear")
        panels.append(Panel(shortened(label), marks, x, Axis(0, 1.05, "none")))
    return Page.grid(title, panels, size=(3.1, 1.9))


def traces_page(posteriors: Mapping[str, Floats], title: str) -> Page:
    panels = []
    for label, chains in posteriors.items():
        shown = np.arange(0, chains.shape[1], max(chains.shape[1] // 250, 1))
        marks = [
            Mark(shown, chain[shown], PALETTE[index % 6], 0.5, 0.7, label=f"chain {index}" if index < 6 else "")
            for index, chain in enumerate(chains)
        ]
        panels.append(Panel(shortened(label), marks, Axis.around([shown]), Axis.around([chains])))
    return Page.grid(title, panels, columns=3, size=(4.2, 1.8))


def pairs_page(posteriors: Mapping[str, Floats], diverging: np.ndarray | None, title: str) -> Page:
    """Only the lowest row and the first column have numbers and labels."""
    labels = [shortened(label, 24) for label in posteriors]
    draws = [chains.ravel() for chains in posteriors.values()]
    count = len(labels)
    side = max(1.7, 5 / count)  # in inches
    panels, boxes = [], []
    for column, row in combinations_with_replacement(range(count), 2):
        across, up = draws[column], draws[row]
        x = Axis.around([across], label=labels[column], numbered=row == count - 1)
        if row == column:
            marks = [_histogram(across, np.array([across.min(), across.max()]), BLUE)]
            y = Axis(0, 1.05, "none")
        else:
            marks = _scatter(across, up, diverging)
            y = Axis.around([up], label=labels[row], numbered=column == 0)
        panels.append(Panel("", marks, x, y))
        boxes.append((0.95 + column * side, 0.75 + row * side, side - 0.12, side - 0.12))
    return Page(title, (count * side + 1.1, count * side + 1.3), panels, boxes)


def _scatter(x: Floats, y: Floats, diverging: np.ndarray | None) -> list[Mark]:
    stride = max(len(x) // 1500, 1)
    marks = [Mark(x[::stride], y[::stride], BLUE, 1, 0.3, marker="o")]
    if diverging is not None and diverging.any():
        marks.append(Mark(x[diverging.ravel()], y[diverging.ravel()], RED, 3, marker="x", label="divergent"))
    return marks
