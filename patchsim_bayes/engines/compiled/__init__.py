"""The engine that is generated from a model's expressions and compiled by Numba.

`sweeps` plans each block of expressions as loops, `source` writes the loops out, and `cache` compiles them.
`stepping` and `density` are the fixed loops that call those blocks, on the memory that `workspace` lays out.
"""
