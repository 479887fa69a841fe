"""Tables of results go in, and each plot comes out as a `Page` of marks."""
