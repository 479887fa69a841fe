"""A `Project` goes in, and comes out with the priors that its `History` names. Every job calls `settling` for that."""
