"""Plots of parameters: prior against posterior, pairs, and traces."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement

import numpy as np

from patchsim_bayes.model.expression import Floats
from patchsim_bayes.model.layout import Layout
from patchsim_bayes.outputs.figures import AS_TYPED, BLUE, GREY, Plot, add_legend, name_panel, panels


def representative(layout: Layout, most: int) -> list[str]:
    """Labels for a plot with little room: one of each name first, shared names before the others, then more patches."""
    labels = layout.labels()
    ranks = {
        label: (rank, len(labels[part]) > 1)
        for part in layout.slices.values()
        for rank, label in enumerate(labels[part])
    }
    chosen = set(sorted(labels, key=ranks.__getitem__)[:most])
    return sorted((label for label in labels if label in chosen), key=lambda label: ranks[label][1])


def plot_priors(priors: Mapping[str, Floats], posteriors: Mapping[str, Floats], title: str) -> Plot:
    figure, axes = panels(len(posteriors), title, size=(3.1, 1.9))
    for (label, draws), panel in zip(posteriors.items(), axes, strict=True):
        samples = [priors[label][np.isfinite(priors[label])], draws.ravel()]
        ranges = np.array([np.quantile(each, [0.004, 0.996]) for each in samples])
        low, high = ranges.min(), ranges.max()
        logged = min(each.min() for each in samples) >= 0 and low > 0 and high > 8 * np.median(samples[0])
        handles = []
        for sample, ends, colour in zip(samples, ranges, (GREY, BLUE), strict=True):
            scaled, ends = (np.log(np.maximum(sample, 1e-300)), np.log(ends)) if logged else (sample, ends)
            counts, edges = np.histogram(
                scaled, bins=30, range=(ends[0], max(ends[1], ends[0] + 1e-9 * (1 + abs(ends[0]))))
            )
            edges = np.exp(edges) if logged else edges
            handles.append(panel.stairs(counts / counts.max(), edges, fill=True, color=colour, alpha=0.55))
        if logged:
            panel.set_xscale("log")
            panel.minorticks_off()
        panel.set_yticks([])
        panel.spines["left"].set_visible(False)
        name_panel(panel, label)
    add_legend(figure, handles, ["prior", "posterior (both scaled to the same height)"])
    return figure


def plot_traces(posteriors: Mapping[str, Floats], title: str) -> Plot:
    figure, axes = panels(len(posteriors), title, columns=3, size=(4.2, 1.8))
    for (label, chains), panel in zip(posteriors.items(), axes, strict=True):
        every = max(chains.shape[1] // 500, 1)
        lines = panel.plot(np.arange(chains.shape[1])[::every], chains[:, ::every].T, linewidth=0.5, alpha=0.7)
        name_panel(panel, label)
    legend = add_legend(figure, lines[:6], [f"chain {index}" for index in range(len(lines[:6]))])
    for line in legend.get_lines():
        line.set_linewidth(2)
    return figure


def plot_pairs(posteriors: Mapping[str, Floats], diverging: np.ndarray | None, title: str) -> Plot:
    labels: Sequence[str] = list(posteriors)
    draws, count = [each.ravel() for each in posteriors.values()], len(posteriors)
    side = max(1.7 * count + 1, 6)
    figure = Plot(figsize=(side, side))
    grid = figure.add_gridspec(
        count, count, left=0.95 / side, bottom=0.7 / side, right=0.98, top=1 - 0.75 / side, wspace=0.08, hspace=0.08
    )
    figure.suptitle(title, x=0.8 / side, y=1 - 0.12 / side, ha="left", fontsize=12, fontweight="bold", **AS_TYPED)
    every, legend = max(len(draws[0]) // 1500, 1), {}
    for column, row in combinations_with_replacement(range(count), 2):
        panel, x, y = figure.add_subplot(grid[row, column]), draws[column], draws[row]
        if row == column:
            panel.stairs(*np.histogram(x, bins=30), fill=True, color=BLUE, alpha=0.55)
            panel.set_yticks([])
        else:
            panel.plot(x[::every], y[::every], ".", color=BLUE, markersize=2, alpha=0.3)
            if diverging is not None and diverging.any():
                (legend["divergent"],) = panel.plot(
                    x[diverging.ravel()], y[diverging.ravel()], "x", color="#c0272d", markersize=3
                )
            panel.locator_params(axis="y", nbins=3)
        panel.set_xlim(x.min() - 0.05 * np.ptp(x) - 1e-12, x.max() + 0.05 * np.ptp(x) + 1e-12)
        panel.locator_params(axis="x", nbins=3)
        panel.tick_params(labelsize=7, labelleft=column == 0, labelbottom=row == count - 1)
        panel.spines[["top", "right"]].set_visible(False)
        panel.set_xlabel(labels[column][:24] if row == count - 1 else "", fontsize=9, **AS_TYPED)
        panel.set_ylabel(labels[row][:24] if column == 0 and row else "", fontsize=9, **AS_TYPED)
    if legend:
        add_legend(figure, list(legend.values()), list(legend))
    return figure
