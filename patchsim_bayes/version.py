"""The release, which the build reads too."""

VERSION = "0.3.0"
FORMAT_VERSION = 3  # of a stored result
