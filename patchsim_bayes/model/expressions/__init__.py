"""Text goes in, and a graph of expressions comes out, which can be evaluated, differentiated and printed."""
