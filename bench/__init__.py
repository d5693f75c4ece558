"""Benchmarks. Run them from the root of the checkout: `python -m bench`."""

import sys
from pathlib import Path

# The workloads use the notebooks' data and network.
sys.path.append(str(Path(__file__).parents[1] / "notebooks"))
