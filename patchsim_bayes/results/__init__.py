"""The public objects that jobs return: what a job found goes in, and tables, plots and files come out.

Every one has `problems`, a list of the reasons not to trust it, and `save(folder)`. A name that a release had for
something is kept as a plain alias.
"""
