"""A map that is ready to be drawn. Matplotlib is imported only when it is, since that is slow."""

from typing import TYPE_CHECKING

from patchsim_bayes.outputs.maps.content import MapContent

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class MapPicture(MapContent):
    def __call__(self) -> "Figure":
        from patchsim_bayes.outputs.maps.figure import map_figure

        return map_figure(self)
