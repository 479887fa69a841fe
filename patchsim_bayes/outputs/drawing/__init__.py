"""A `Page` of marks goes in, and a matplotlib figure, a PNG or SVG comes out."""
