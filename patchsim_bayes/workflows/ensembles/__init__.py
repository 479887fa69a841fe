"""Several models' configs, results or files go in, and their ensemble comes out."""
