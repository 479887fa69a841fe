"""The fixed loops, which call generated blocks: a point goes in, and a log density comes out."""
