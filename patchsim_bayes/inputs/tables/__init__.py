"""A setting that names a file goes in, and a long `Table` comes out, whose columns have roles."""
