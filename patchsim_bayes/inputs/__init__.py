"""Configs and tables, turned into a model description."""
