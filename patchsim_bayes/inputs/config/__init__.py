"""YAML, a dict or `--set` goes in, and a tree of `Setting` comes out, each of which knows its line."""
