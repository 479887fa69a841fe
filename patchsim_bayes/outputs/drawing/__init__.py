"""From a plot as data (`pages`) to a matplotlib figure, a PNG or SVG. Nothing here knows about epidemics."""
