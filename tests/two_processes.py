"""One of the two processes that test_processes.py starts in a loopback-only network namespace."""

import json
import sys
from pathlib import Path

import jax


def main(rank, answer):
    jax.config.update("jax_platforms", "cpu")
    jax.distributed.initialize(
        coordinator_address="127.0.0.1:29517",
        coordinator_bind_address="127.0.0.1:29517",
        num_processes=2,
        process_id=rank,
        local_device_ids=[0],
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    from cases import series

    import dcdp_jax as dcdp

    mesh = jax.make_mesh((2,), ("hosts",))
    assert mesh.is_multi_process
    Xs = [series("mean", seed)[0] for seed in range(3)]
    results = [*dcdp.detect_many(Xs, mesh=mesh), dcdp.detect(Xs[0], mesh=mesh)]
    answer.write_text(json.dumps([result.change_points.tolist() for result in results]))
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
