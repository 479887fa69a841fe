"""The keys that describe the dynamics go in, and the checked parts of a `Model` come out."""
