"""The body of a loop over strata goes in, and vector instructions come out."""
