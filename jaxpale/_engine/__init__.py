"""Where work runs: on NumPy or JAX, eagerly or traced, on one device or a mesh.

The mathematics takes a few operations from `ops` and `sorting`, and knows of nothing else here.
"""

import jax
from jaxtyping import PyTree

from jaxpale._engine import devices
from jaxpale._engine.jax_engine import JaxEngine
from jaxpale._engine.mesh import AnyMesh, explicit_mesh, mesh_around
from jaxpale._engine.numpy_engine import THREADS, NumpyEngine


def engine_for(
    weights: PyTree, table: PyTree, origin: jax.Device | None, mesh: AnyMesh | None, traced: bool
) -> JaxEngine | NumpyEngine:
    """Settle where a JAX model runs. `origin` is the device that the table was read from, if any.

    It goes by the kind of call, and never by its size: JAX serves a trace, a mesh and an
    accelerator, and NumPy all else.
    """
    mesh = mesh or explicit_mesh((weights, table))
    if traced:
        return JaxEngine(None, mesh)
    if (several := mesh or mesh_around((weights, table))) is not None:
        return JaxEngine(several, mesh)
    held = [
        device for part in (weights, table) for device in sorted(devices.devices_of(part), key=str)
    ]
    held += [] if origin is None else [origin]
    device = max(held, key=devices.is_accelerator, default=devices.default_device())
    return JaxEngine(device) if devices.wants_compiling(device) else NumpyEngine(device, THREADS)
