"""The tree of connected paths: its candidates, and a way to grow it on each engine."""
