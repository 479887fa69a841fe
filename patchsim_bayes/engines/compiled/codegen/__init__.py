"""A system's expressions go in. They become blocks, then loops, and Python source comes out."""
