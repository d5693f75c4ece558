"""One of the two processes of test_mesh.py. It runs the manual's example, then other forms."""

import json

import jax
import numpy as np
from support import ROOT, python_blocks

import jaxpale

example = {}
exec(*python_blocks(ROOT / "docs" / "devices.md", marker="run by two processes"), example)


def explain(X, mesh=None):
    return jaxpale.importance(lambda X: X[:, 0] * X[:, 1], X, paths=(), mesh=mesh).main


found = {
    "eager": example["result"].total,
    "jit": jax.jit(lambda X: explain(X, example["mesh"]))(example["X"]),
    "no mesh": explain(example["X"]),
}
print(json.dumps({name: np.asarray(values).tolist() for name, values in found.items()}))
jax.distributed.shutdown()
