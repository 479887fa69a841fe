"""A fit's estimates go in, and the data of the report's charts and map come out."""
