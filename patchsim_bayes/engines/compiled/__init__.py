"""The engine that is generated from a model's expressions and compiled by Numba.

`sweeps` plans each block of expressions as loops, `source` writes the loops out, and `cache` compiles them.
`density`, `stepping` and `runge_kutta` are the fixed loops that call them, on the memory that `workspace` lays out.
"""
