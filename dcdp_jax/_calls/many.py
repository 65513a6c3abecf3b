"""`detect_many`: a list of series, a mapping of them, or the groups of a long frame."""

import collections
from collections.abc import Callable, Mapping, Sequence
from typing import Any, overload

import jax

from .._input.groups import Batch, read_batch
from .._input.loading import load
from .._input.options import check_options, plain_mesh
from .._report.result import Result
from .._runtime.progress import watched
from .._runtime.scope import on_host
from .._runtime.warning import warn
from ..models import Model
from .batches import searches
from .detect import conclude


@overload
def detect_many(
    Xs: Any, ys: Any = None, *, by: str | int | Sequence[str | int], **options: Any
) -> dict[Any, Result]: ...
@overload
def detect_many(  # type: ignore[overload-overlap]
    Xs: Mapping[Any, Any], ys: Any = None, **options: Any
) -> dict[Any, Result]: ...
@overload
def detect_many(Xs: Any, ys: Any = None, **options: Any) -> list[Result]: ...
@on_host  # type: ignore[misc]
def detect_many(
    Xs: Any,
    ys: Any = None,
    *,
    by: Any = None,
    y: Any = None,
    model: str | Model | None = None,
    covariates: Any = None,
    seasons: Any = None,
    weights: Any = None,
    n_changes: int | None = None,
    penalty: str | float = "auto",
    false_alarm: float = 0.05,
    min_size: int | None = None,
    grid_size: int | None = None,
    robust: bool = True,
    missing: str = "raise",
    memory_budget: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = True,
) -> Any:
    """`detect` on each of many series, which may differ in length, with the same answers.

    Args:
        Xs: a sequence of series, or an array whose first axis runs over the series; a mapping of
            series, such as a dict or a group in an HDF5 file; or a long frame, with `by`.
        ys: their responses, for a regression, held in the same way; or the name of the column that
            has the response in each.
        by: the column or index level of the frame that says which series each row belongs to, or a
            list of them. Each group is searched in the order of its dates, or else of its rows.
        y: another name for `ys`.
        covariates, weights: names of columns; values for each series, held like `Xs`; or one array
            or frame that all series share. With `by`, values have a row for each of the frame's.
        mesh: devices among which to share the series. Every process passes all of them.

    Returns:
        A list of results; for a mapping or with `by`, a dict of them in the order of the input.

    The other arguments are those of `detect`.

    >>> import dcdp_jax as dcdp
    >>> Xs = [dcdp.datasets.mean_shift(n, 20, n_changes=1, seed=0).X for n in (200, 250)]
    >>> [result.change_points.tolist() for result in dcdp.detect_many(Xs)]
    [[108], [135]]
    >>> dcdp.detect_many({"short": Xs[0], "long": Xs[1]})["long"].change_points.tolist()
    [135]
    """
    if ys is not None and y is not None:
        raise TypeError("y is another name for ys. Pass only one of them.")
    ys = y if ys is None else ys
    options = check_options(
        ys is not None,
        model=model,
        n_changes=n_changes,
        penalty=penalty,
        false_alarm=false_alarm,
        min_size=min_size,
        grid_size=grid_size,
        robust=robust,
        memory_budget=memory_budget,
        seasons=seasons,
    )
    mesh, results = plain_mesh(mesh), {}
    concerned = collections.defaultdict(list)
    with watched("detect_many", progress) as task:
        batch = read_batch(Xs, ys, options.model, by, covariates, weights)
        task.series = (0, batch.size) if batch.size else None
        problems = (
            _naming(batch, k, lambda k: load(batch.read(k), options, missing), k)
            for k in range(batch.size)
        )
        for k, problem, outcome in searches(problems, batch.size, mesh):
            results[k], concerns = _naming(batch, k, conclude, problem, outcome)
            for concern in concerns:
                concerned[concern].append(k)
            task.series = len(results), batch.size
    for concern, members in concerned.items():
        warn(f"{batch.describe(members)}: {concern}")
    ordered: list[Result] = [results[k] for k in range(batch.size)]
    return ordered if batch.keys is None else dict(zip(batch.keys, ordered, strict=True))


def _naming(batch: Batch, k: int, work: Callable[..., Any], *arguments: Any) -> Any:
    """Work on one series, whose errors say which."""
    try:
        return work(*arguments)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{batch.describe([k])}: {error}") from error
    except Exception as error:
        error.add_note(f"{batch.describe([k])} gave this error.")
        raise
