"""A checked `System` goes in. Out come notes, and warnings about what is valid but surely not meant."""
