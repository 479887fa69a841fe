"""PMMH and SMC, which need no gradient: a `Setup` goes in, and `Draws` with latent paths come out."""
