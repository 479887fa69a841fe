"""Tables of priors, delays and likelihoods: a name and arguments go in, and expressions come out."""
