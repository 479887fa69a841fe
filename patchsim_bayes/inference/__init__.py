"""A `System` with data goes in, and posterior `Draws` come out, with their diagnostics and problems."""
