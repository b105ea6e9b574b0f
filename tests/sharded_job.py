"""Fit and evaluate on four virtual devices: `sharded_job.py RESULTS [COORDINATOR RANK]`."""

import sys

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import AxisType, NamedSharding
from scipy.spatial.distance import cdist

import rbfjax
from rbfjax._core.arrays.points import Points
from rbfjax._core.kernels.radial import KERNELS
from rbfjax._core.kernels.symmetric import symmetric_sums
from rbfjax._core.systems.krylov import agreed

POINTS, PLACES = np.random.default_rng(0).random((2, 2500, 2))
VALUES = np.sin(9 * POINTS).sum(1)


def run_sharded(function, *arguments):
    compiled = jax.jit(function).lower(*arguments).compile()
    assert "all-gather" not in compiled.as_text()
    result = compiled(*arguments)
    assert result.sharding.spec[0] == "points"
    return result


def check_shared_gradients(mesh):
    """Centres dealt out over the devices by the user's own `shard_map`, and a query on them all."""

    def total(centers, weights, point):
        return jax.lax.psum(rbfjax.from_weights(centers, weights, "gaussian")(point), "points")

    dealt = jax.P("points")
    on_mesh = jax.shard_map(total, mesh=mesh, in_specs=(dealt, dealt, jax.P()), out_specs=jax.P())
    offsets = POINTS - PLACES[0]
    bells = np.exp(-(offsets**2).sum(1))
    by_weights, by_point = jax.jit(jax.grad(on_mesh, (1, 2)))(POINTS, VALUES, PLACES[0])
    alone = jax.jit(jax.grad(on_mesh, 2))(POINTS, VALUES, PLACES[0])
    np.testing.assert_allclose(by_weights, bells)
    np.testing.assert_allclose([by_point, alone], [2 * (VALUES * bells) @ offsets] * 2)


def check_symmetric_sums(mesh):
    def sums(points, weights):
        return symmetric_sums(KERNELS["linear"], Points(points), np.ones(()), weights, None)

    with jax.set_mesh(mesh):
        compiled = jax.jit(sums).lower(POINTS, PLACES).compile()
        assert "all-gather" in compiled.as_text()
        np.testing.assert_allclose(compiled(POINTS, PLACES), -cdist(POINTS, POINTS) @ PLACES)


def check_hosts_agree(mesh):
    """The iterative fit's verdicts, where each device has a number of its own, as by rounding."""
    parts = [jax.device_put(1.0 + device.id, device) for device in mesh.local_devices]
    own = jax.make_array_from_single_device_arrays((), NamedSharding(mesh, jax.P()), parts)
    with jax.set_mesh(mesh):
        assert float(jax.jit(agreed)(own)) == 1


def main(path, coordinator=None, rank=0):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if coordinator else 4)
    if coordinator:
        jax.distributed.initialize(
            coordinator,
            num_processes=2,
            process_id=int(rank),
            coordinator_bind_address=coordinator,
            cluster_detection_method="deactivate",
        )

    def spread(mesh):
        sharding = NamedSharding(mesh, jax.P("points"))
        return jax.make_array_from_callback(PLACES.shape, sharding, PLACES.__getitem__)

    mesh = jax.make_mesh((4,), ("points",))
    with jax.set_mesh(mesh):
        model = rbfjax.fit(POINTS, VALUES)
        values = run_sharded(rbfjax.evaluate, model, spread(mesh))
        gradients = run_sharded(lambda m, q: jax.vmap(jax.grad(m))(q), model, spread(mesh))
    results = process_allgather({"values": values, "gradients": gradients}, tiled=True)
    np.savez(path, **results)

    if coordinator:
        check_hosts_agree(mesh)
    else:
        automatic = spread(jax.make_mesh((4,), ("points",), axis_types=(AxisType.Auto,)))
        check_shared_gradients(automatic.sharding.mesh)
        dense = rbfjax.from_weights(POINTS, VALUES)
        np.testing.assert_allclose(run_sharded(dense, automatic), dense(PLACES))
        assert rbfjax.hessian(dense, automatic).sharding.spec[0] == "points"
        with jax.set_mesh(mesh):
            program = jax.make_jaxpr(lambda y: rbfjax.fit(POINTS, y))(VALUES)
        assert "shard_map" in str(program)
        check_symmetric_sums(mesh)


if __name__ == "__main__":
    main(*sys.argv[1:])
