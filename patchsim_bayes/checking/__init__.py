"""Draws and predictions go in. Out come findings, prior predictive checks and tests of calibration."""
