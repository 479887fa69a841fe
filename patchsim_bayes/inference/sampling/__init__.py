"""What every method shares: the `Setup` that goes into it, and the `Draws` that come out."""
