"""A plot as a figure or a PNG. Matplotlib is imported only when one is asked for, since that is slow."""

from typing import TYPE_CHECKING

from patchsim_bayes.outputs.drawing.pages import Drawable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def as_figure(plot: Drawable) -> "Figure":
    from patchsim_bayes.outputs.drawing.figures import figure_of

    return figure_of(plot)


def as_png(plot: Drawable) -> bytes:
    from patchsim_bayes.outputs.drawing.figures import pngs_of

    return pngs_of([plot])[0]
