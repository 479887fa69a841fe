"""What every method shares: the `Setup` that goes into it, how it is called, and the `Draws` that come out."""
