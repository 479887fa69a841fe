"""A fit's draws and tables go in, and a folder comes out that opens again as a `StoredFit`."""
