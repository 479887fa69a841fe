"""A `Posterior` goes in. Its modes come out, and a `Geometry` in which it is nearly round."""
