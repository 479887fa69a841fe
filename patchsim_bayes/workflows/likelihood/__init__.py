"""A `Project` goes in, and its maximum likelihood or its profiles come out."""
