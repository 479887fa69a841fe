"""Frozen records of what the user described. The readers put them in, and a `Model` comes out."""
