"""A `Model` goes in, and out comes the `System` that engines compute, with its `Coordinates`."""
