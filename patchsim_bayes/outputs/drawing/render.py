"""A page as a figure or a PNG. Each imports its part of matplotlib only when it is called, since that is slow."""

from typing import TYPE_CHECKING

from patchsim_bayes.outputs.drawing.pages import Page

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def as_figure(page: Page) -> "Figure":
    from patchsim_bayes.outputs.drawing.figures import figure_of

    return figure_of(page)


def as_png(page: Page) -> bytes:
    from patchsim_bayes.outputs.drawing.png import drawn, png

    return png(drawn(page))
