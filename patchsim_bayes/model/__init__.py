"""The mathematics of a model, with no files, torch or Numba: a `Model` goes in, and a `System` comes out."""
