"""The path rules: each puts a bin's members, or its slabs, in an order."""
