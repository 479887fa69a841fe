"""A model goes in, and its description in words, equations and a diagram comes out."""
