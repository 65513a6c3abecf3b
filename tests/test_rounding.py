"""No answer rests on exact rounding. Each test imitates a GPU's in a process of its own."""

import json

import pytest
from cases import in_child, slow_after_first

from benchmarks.accelerator.series import SHAPES

_ON_CPU = """
        import jax
        jax.config.update("jax_platforms", "cpu")"""
CASES = [f"{name}-{k}" for name, shapes in SHAPES.items() for k in range(len(shapes))]


@pytest.mark.parametrize("case", slow_after_first(CASES))
def test_the_accelerators_form_and_rounding_give_the_cpus_answers(case):
    script = """
        import json, os, sys
        from benchmarks.accelerator import answers, series, sides
        os.environ["DCDP_QUICK_START"] = "off"
        name, k = sys.argv[1].split("-")
        n, widths = series.SHAPES[name][int(k)]
        print(json.dumps(list(answers.changes(sides.imitation, name, n, widths))))
    """
    figures = json.loads(in_child(_ON_CPU + script, case, limit=900).stdout)
    (clear, of_clear), (hard, of_hard) = (
        (same, int(unit.split()[1])) for _, same, unit, _ in figures if unit
    )
    assert clear == of_clear and hard >= 0.98 * of_hard, figures


def test_the_guards_let_ordinary_rows_pass_whole():
    script = """
        import jax.numpy as jnp, numpy as np
        from benchmarks.accelerator.stand_in import round_like_a_gpu
        from dcdp_jax._noise import guard
        from dcdp_jax._solvers.arrays import exceeds
        from dcdp_jax._solvers.columns import Real
        round_like_a_gpu()
        counts = np.arange(1, 1000, dtype="f")
        ones = jax.jit(jnp.divide)(counts, counts)
        assert (ones < 1).any() and (ones > 1).any() and np.allclose(ones, 1, 3e-7)
        assert not exceeds(ones, 1).any() and not exceeds(1, ones).any()

        def weights(width):
            real = Real(200, width)
            return guard._lone_weights(jnp.ones(64), 64, jnp.ones((8, 200)), 8, real)

        assert (jax.jit(jax.vmap(weights))(np.arange(4, 200)) == 1).all()

        def wildness(levels):  # without noise, and each sustained as `each_row` finds
            zero = jnp.zeros((1, 1))
            bounds = guard.Bounds(zero, zero, zero, jnp.sqrt(levels**2))
            return bounds.wildness(levels[:, None], jnp.arange(len(levels)), len(levels))

        assert not jax.jit(wildness)(np.linspace(0.1, 9, 256, dtype="f")).any()
        print("held")
    """
    assert in_child(_ON_CPU + script).stdout.split() == ["held"]
