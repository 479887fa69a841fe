"""A fit's estimates go in, and the verdict and the plain answers that open the report come out."""
