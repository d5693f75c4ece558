"""One of the two processes of test_mesh.py. Arguments: a port on loopback, and its index."""

import json
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from support import network, table, weights

import jaxpale

address, index = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2])
jax.config.update("jax_cpu_collectives_implementation", "gloo")
jax.distributed.initialize(
    coordinator_address=address,
    coordinator_bind_address=address,
    num_processes=2,
    process_id=index,
    cluster_detection_method="deactivate",
)
mesh = jax.make_mesh((2,), ("rows",))
by_rows = NamedSharding(mesh, PartitionSpec("rows"))
X = jax.make_array_from_process_local_data(by_rows, np.split(table(), 2)[index])
params = weights()
found = {
    "eager": jaxpale.importance(network, X, params=params, mesh=mesh).total,
    "jit": jax.jit(lambda X: jaxpale.importance(network, X, params=params, paths=(), mesh=mesh))(
        X
    ).main,
    "no mesh": jaxpale.importance(network, X, params=params, paths=()).main,
}
print(json.dumps({name: np.asarray(values).tolist() for name, values in found.items()}))
jax.distributed.shutdown()
