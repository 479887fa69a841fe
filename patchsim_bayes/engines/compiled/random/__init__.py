"""Seeds go in, and exact random draws come out: one at a time, or for a whole row in vector registers."""
