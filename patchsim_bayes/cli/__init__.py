"""Arguments go in, and files, text and an exit status come out."""
