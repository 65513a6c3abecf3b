"""The CPU against every accelerator that JAX sees, per model, size and stage."""

import json

import jax
import matplotlib.pyplot as plt
import numpy as np

import dcdp_jax as dcdp

from .harness import announce, duration, heading, line, results_folder, timed, warm
from .workloads import describe, simulate

WORK = [
    ("mean", 1000, 100),
    ("mean", 100_000, 100),
    ("regression", 200, 100),
    ("regression", 5000, 100),
    ("precision", 2000, 20),
    ("precision", 50_000, 50),
]
SHRINKAGE = 4.0


def stages(model, n, p):
    """Each stage as a function that returns what the devices must agree on."""
    X, y, truth, _ = simulate(model, n, p)
    table = None

    def costs():
        nonlocal table
        table = dcdp.cost_table(X, y, model=model, lam=SHRINKAGE)
        return table.costs

    return {
        "cost_table": costs,
        "divide": lambda: dcdp.divide(table, gamma=1.0 * n),
        "refine": lambda: dcdp.refine(X, y, change_points=truth + 3, model=model, zeta=SHRINKAGE),
        "detect": lambda: dcdp.detect(X, y, model=model).change_points,
    }


def agree(first, second):
    tolerance = 1e-2 if first.dtype.kind == "f" else 0
    return first.shape == second.shape and bool(np.allclose(first, second, tolerance, tolerance))


def plot(records):
    names = list(dict.fromkeys(record["stage"] for record in records))
    devices = list(dict.fromkeys(record["device"] for record in records))
    figure, axes = plt.subplots(1, len(names), figsize=(12, 3.5), sharey=True, layout="constrained")
    for ax, stage in zip(axes, names, strict=True):
        for device in devices:
            own = [r for r in records if (r["stage"], r["device"]) == (stage, device)]
            ax.plot(
                [1e3 * r["warm_seconds"] for r in own], [r["work"] for r in own], "o", label=device
            )
        ax.set(xscale="log", title=stage, xlabel="warm time (ms)")
        ax.xaxis.set_minor_formatter("")
        ax.grid(alpha=0.3)
    axes[-1].legend()
    figure.savefig(results_folder() / "devices.png", dpi=90)


def main():
    announce()
    accelerators = [device for device in jax.local_devices() if device.platform != "cpu"]
    if not accelerators:
        print("JAX sees no accelerator, so this is the CPU alone.")
    records, answers = [], {}
    heading("Device", "Work", "Stage", "First call", "Warm", "Agrees with the CPU")
    for device in [jax.devices("cpu")[0], *accelerators]:
        with jax.default_device(device):
            for work in WORK:
                for stage, run in stages(*work).items():
                    (first, answer), seconds = timed(run), warm(run, 0.5)
                    reference = answers.setdefault((work, stage), answer)
                    agrees = None if device.platform == "cpu" else agree(reference, answer)
                    name = f"{device.device_kind} {device.id}"
                    keys = "device", "work", "stage", "first_seconds", "warm_seconds", "agrees"
                    values = name, describe(*work), stage, first, seconds, agrees
                    records.append(dict(zip(keys, values, strict=True)))
                    line(
                        *values[:3],
                        duration(first),
                        duration(seconds),
                        "" if agrees is None else agrees,
                    )
    (results_folder() / "devices.json").write_text(json.dumps(records, indent=1))
    plot(records)
    print("\nWrote benchmarks/results/devices.json and devices.png")
    if any(record["agrees"] is False for record in records):
        raise SystemExit("Some answers differ between devices.")


if __name__ == "__main__":
    main()
