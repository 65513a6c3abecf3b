"""`python -m dcdp_jax`: the three models on simulated series, on the default device."""

import time

import jax

from . import datasets, detect


def main() -> None:
    """Print the device, the true and found changes, and the first-call and warm times."""
    device = jax.devices()[0]
    print(f"jax {jax.__version__} on {device.platform} ({device.device_kind})")
    series = {
        "mean": datasets.mean_shift(10_000, 100, delta=1, seed=0),
        "regression": datasets.regression_shift(1_000, 100, delta=2, seed=1),
        "precision": datasets.precision_shift(5_000, 20, seed=2),
    }
    for model, data in series.items():
        seconds = []
        for _ in range(8):  # the sixth call moves to optimised programs
            start = time.perf_counter()
            result = detect(data.X, data.y, model=model)
            seconds.append(time.perf_counter() - start)
        print(f"\n{model}: {data.X.shape[0]:,} rows, {data.X.shape[1]} columns")
        print(f"  true  {data.change_points.tolist()}\n  found {result.change_points.tolist()}")
        print(f"  first call {seconds[0]:.1f} s (compiles), warm {1e3 * min(seconds[6:]):.0f} ms")


if __name__ == "__main__":
    main()
