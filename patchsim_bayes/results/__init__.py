"""The public objects that jobs return: what a job found goes in, and tables, plots and files come out."""
