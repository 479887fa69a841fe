"""From a log density to draws: starts, geometry, samplers and diagnostics."""
