"""From parameter values and draws to predictions."""
