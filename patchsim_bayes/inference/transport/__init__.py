"""A `Posterior` and a rough `Geometry` go in. A `TransportMap` comes out, under which it is nearly normal."""
