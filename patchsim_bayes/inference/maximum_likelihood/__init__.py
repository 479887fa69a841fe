"""A system and a start go in, and the maximum of its likelihood comes out, with any coordinates held still."""
