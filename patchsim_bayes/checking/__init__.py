"""Whether a model and its fit deserve belief: findings, prior checks, and the ranks of calibration."""
