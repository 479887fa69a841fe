"""Bytes go in, and a `Grid` of text cells comes out; a cell goes in, and a number, date or id comes out."""
