"""A stored fit or a model goes in, and report.html or the text of `check` comes out."""
