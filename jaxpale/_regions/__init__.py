"""The search for regions, on NumPy: it is eager, and its shapes follow the data."""
