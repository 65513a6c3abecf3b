"""Checks of the arguments that are known before any data are read."""

import dataclasses
import functools
import math
import numbers
from typing import Any, NamedTuple

import jax
import numpy as np

from .._pipeline.task import Config, Sizes
from .._search.plan import Plan, bucket, make_plan
from .._solvers.series import RUN
from ..models import (
    VAR,
    Distribution,
    Gaussian,
    Graph,
    Logistic,
    Mean,
    Model,
    Poisson,
    Precision,
    Regression,
    Smooth,
    Trend,
)
from ..models._engine import Mode
from .seasons import Period, check_seasons

MODELS: dict[str, Model] = {
    "mean": Mean(),
    "regression": Regression(),
    "precision": Precision(),
    "gaussian": Gaussian(),
    "graph": Graph(),
    "var": VAR(),
    "trend": Trend(),
    "distribution": Distribution(),
    "logistic": Logistic(),
    "poisson": Poisson(),
}
# Row indices and pair numbers are int32.
MOST_ROWS = 2**29
MOST_GRID_POINTS = 8192


def _check_frozen(model: Model) -> None:
    """A model that is compiled in must not change, or later calls would reuse its old fields."""
    declared = getattr(model, "__dataclass_params__", None)
    try:
        hash(model)
        if not vars(model) or (declared and declared.frozen):
            return
    except TypeError:
        pass
    raise TypeError(
        f"Declare {type(model).__name__} with @dataclass(frozen=True). If it holds arrays, "
        "also register it with jax.tree_util.register_dataclass."
    )


def named_model(model: str | Model) -> Model:
    """The model object for a name."""
    chosen = MODELS.get(model) if isinstance(model, str) else model
    if not isinstance(chosen, Model):
        names = ", ".join(map(repr, MODELS))
        raise ValueError(f"model must be one of {names}, or a Model instance; got {model!r}.")
    return chosen


def resolve_model(model: str | Model | None, has_y: bool) -> Model:
    """The same, or the default, checked against the presence of y."""
    chosen = named_model(("regression" if has_y else "mean") if model is None else model)
    if chosen.needs_y != has_y and not chosen._linked:
        need = "needs y: pass it after X" if chosen.needs_y else "takes no y: leave it out"
        raise ValueError(f"The {type(chosen).__name__} model {need}, or choose another model.")
    if jax.tree_util.all_leaves([chosen]):
        _check_frozen(chosen)
    if isinstance(chosen, Smooth):
        check_number("l1", chosen.l1)
    return chosen


def check_integer(name: str, value: Any, least: int) -> int:
    """`value` as an int of at least `least`."""
    scalar = isinstance(value, np.ndarray | jax.Array) and not value.ndim
    if scalar and not isinstance(value, jax.core.Tracer):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be a fixed integer of at least {least}; got {value!r}.")
    return int(value)


def check_number(name: str, value: Any, allowed: str = "a finite number of 0 or more") -> Any:
    """Check a scalar that may not be negative. A JAX value is left for the status to judge."""
    if isinstance(value, jax.Array) and not value.ndim:
        return value
    number = value.item() if isinstance(value, np.ndarray) and not value.ndim else value
    if (
        isinstance(number, bool)
        or not isinstance(number, numbers.Real)
        or not 0 <= float(number) < math.inf
    ):
        raise ValueError(f"{name} must be {allowed}; got {value!r}.")
    return float(number)


def plain_mesh(mesh: Any) -> Any:
    """The same devices as a mesh with automatic axes, whatever kind the caller made."""
    if mesh is None:
        return None
    if not isinstance(mesh, jax.sharding.Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh; got {mesh!r}.")
    automatic = (jax.sharding.AxisType.Auto,) * len(mesh.axis_names)
    return jax.sharding.Mesh(mesh.devices, mesh.axis_names, axis_types=automatic)


@functools.lru_cache(maxsize=256)
def _needed(plan: Plan, itemsize: int) -> int:
    """The bytes beside the data, however small the batches: a sample and a block of rows too."""
    rows = plan.sample[0] * RUN * plan.columns + plan.mark_work
    return plan.fixed_bytes(itemsize) + itemsize * rows


def fits(plan: Plan, itemsize: int, allowance: int) -> bool:
    """Whether a plan is within the size limits, with so many bytes to take."""
    return plan.grid <= MOST_GRID_POINTS and _needed(plan, itemsize) <= allowance


class Options(NamedTuple):
    """The checked arguments of one call."""

    model: Model
    rule: str
    gamma: Any
    n_changes: int
    false_alarm: Any
    min_size: int | None
    grid_size: int | None
    robust: bool
    memory_budget: int | None
    mesh: Any
    seasons: tuple[Period, ...]

    def shortest(self, n: int, width: int, labelled: bool = False) -> int:
        """`min_size` for n rows, checked against them. `labelled` ones are known to be time."""
        p = width - self.model.needs_y
        fewest, segments = self.model._fewest_rows(p), max(self.n_changes + 1, 2)
        size = self.min_size
        if size is None:
            size = self.model.min_size(n, p)
            if self.rule == "count":
                size = max(min(size, n // segments), fewest)
        name = type(self.model).__name__
        wider = f" {self.model._wider}" * bool(self.model._wider and p > 2)
        if lags := getattr(self.model, "lags", None):
            wider = f" With lags={lags}, a segment needs more rows than that: try fewer lags."
        if size < fewest:
            raise ValueError(
                f"The {name} model needs min_size of at least {fewest} rows for {p} columns; "
                f"got {size}. Raise min_size or use fewer columns.{wider}"
            )
        if n < segments * size:
            ways = [f"a smaller min_size (at least {fewest})"] * (size > fewest)
            ways += ["a smaller n_changes"] * (segments > 2) + ["fewer columns"] * (fewest > 1)
            advice = f"Use {', '.join(ways)} or more rows." if ways else "Pass more rows."
            turn = ": if it runs along the columns, pass X.T" * (0 < n < p and not labelled)
            raise ValueError(
                f"{segments} segments of min_size={size} need {segments * size} rows under the "
                f"{name} model with {p} column{'s' * (p != 1)}, and X has {n}. {advice}{wider} "
                f"Rows are time{turn}."
            )
        return size

    def sizes(self, n: int, width: int) -> Sizes:
        """Those of a problem with n rows."""
        p, given = width - self.model.needs_y, (self.shortest(n, width), self.n_changes)
        return Sizes(n, *given, int(self.min_size is None), p, self.model.min_size(bucket(n), p))

    def config(
        self,
        n: int,
        width: int,
        itemsize: int,
        accelerated: bool,
        allowance: int,
        missing: bool = False,
        exact: bool = False,
    ) -> Config:
        """What is compiled in for n rows, refused at once if it cannot fit in memory."""
        if n > MOST_ROWS:
            raise ValueError(f"X has {n:,} rows and the limit is {MOST_ROWS:,}. Split the series.")
        plan = make_plan(
            self.model,
            n,
            width,
            itemsize,
            grid_size=self.grid_size,
            changes=self.n_changes,
            memory_budget=self.memory_budget,
            accelerated=accelerated,
            mesh=self.mesh,
            exact=exact,
        )
        if not fits(plan, itemsize, allowance):
            work, remedy = f"A grid of {plan.grid:,} points", "Lower grid_size (or n_changes)"
            if not fits(dataclasses.replace(plan, grid=1), itemsize, allowance):
                held = "reads {:,} rows" if plan.shape.sums else "holds all {:,} rows in memory"
                work, remedy = f"A search that {held.format(n)}", "Split the series"
            raise ValueError(
                f"{work} over {width:,} column(s) needs about "
                f"{_needed(plan, itemsize) / 2**30:,.1f} GiB. The limits are "
                f"{allowance / 2**30:.1f} GiB and {MOST_GRID_POINTS:,} grid points. {remedy}, or "
                "use fewer columns."
            )
        if self.n_changes > plan.room:
            raise ValueError(
                f"n_changes={self.n_changes} needs grid_size of at least {2 * self.n_changes}; "
                f"got {plan.grid}. Raise grid_size or leave it out."
            )
        return Config(plan, Mode(robust=self.robust, missing=missing), self.rule)


def check_options(
    has_y: bool,
    *,
    model: str | Model | None = None,
    n_changes: int | None = None,
    penalty: Any = "auto",
    false_alarm: Any = 0.05,
    min_size: int | None = None,
    grid_size: int | None = None,
    robust: bool = True,
    memory_budget: int | None = None,
    mesh: Any = None,
    seasons: Any = None,
) -> Options:
    """Check the arguments that `segment` and `detect` share."""
    rule, gamma = "number", 0.0
    if isinstance(penalty, str) and penalty in ("auto", "cv"):
        rule = penalty
    else:
        gamma = check_number("penalty", penalty, "'auto', 'cv' or a finite number of 0 or more")
    if n_changes is not None:
        if rule != "auto":
            raise ValueError("n_changes and penalty both set the count of changes. Pass only one.")
        rule = "count"
    false_alarm = check_number("false_alarm", false_alarm, "a number between 0 and 1")
    if isinstance(false_alarm, float) and not 0 < false_alarm < 1:
        raise ValueError(f"false_alarm must be a number between 0 and 1; got {false_alarm}.")
    if not isinstance(robust, bool | np.bool_):
        raise ValueError(f"robust must be True or False; got {robust!r}.")

    def optional(name: str, value: Any, least: int) -> int | None:
        return None if value is None else check_integer(name, value, least)

    return Options(
        resolve_model(model, has_y),
        rule,
        gamma,
        optional("n_changes", n_changes, 0) or 0,
        false_alarm,
        optional("min_size", min_size, 1),
        optional("grid_size", grid_size, 1),
        bool(robust),
        optional("memory_budget (in bytes)", memory_budget, 1024),
        plain_mesh(mesh),
        check_seasons(seasons),
    )
