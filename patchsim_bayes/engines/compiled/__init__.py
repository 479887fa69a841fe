"""The fast engine: a `System` goes in, and out comes code that Numba has compiled, with its memory."""
