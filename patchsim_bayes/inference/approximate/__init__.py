"""The Laplace approximation, SVI and ABC: a `Setup` goes in, and importance-weighted `Draws` come out."""
