"""The Laplace approximation and SVI: a `Setup` goes in, and importance-weighted `Draws` come out."""
