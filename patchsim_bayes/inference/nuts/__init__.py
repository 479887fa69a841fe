"""The No-U-Turn sampler, by nutpie or Pyro: a `Setup` goes in, and `Draws` come out."""
