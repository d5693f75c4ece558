"""Where work runs: on NumPy or XLA, eagerly or traced, on one device or a mesh."""
