"""The engine that defines what a model means: a `System` goes in, and a plain Pyro model comes out."""
