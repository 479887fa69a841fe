"""The frozen description of a model, and its mathematics. No files, torch or Numba."""
