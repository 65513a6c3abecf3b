"""A monitor's file, which docs/monitor_file.md describes.

Files that users hold must open for good. If the state changes its form or its meaning, raise the
version, and have `read` convert the older ones.
"""

import datetime
import io
import json
import os
import uuid
import zipfile
import zoneinfo
from pathlib import Path
from typing import Any

import numpy as np

from .._input.labels import is_absent
from .._input.options import MODELS
from .._noise.factors import Factors
from .._noise.null import Null
from .._online.noise import Noise
from .._online.scores import Fit
from .._online.state import Regime, State
from .._online.windows import Windows, lengths_at
from ..models import Model
from .watched import Watched

FORMAT, VERSION = "dcdp_jax monitor", 1


def _encoded(label: Any) -> Any:
    """A label as JSON: a plain value, or a list of its kind and its parts."""
    if is_absent(label):
        return None
    if isinstance(label, np.datetime64 | np.timedelta64):
        return ["numpy", label.dtype.name, int(label.astype(np.int64))]
    if isinstance(label, datetime.datetime):
        return ["datetime", label.isoformat(), getattr(label.tzinfo, "key", None)]
    if isinstance(label, datetime.date):
        return ["date", label.isoformat()]
    if isinstance(label, datetime.timedelta):
        return ["timedelta", label // datetime.timedelta(microseconds=1)]
    if type(label).__name__ == "Period":
        return ["period", label.ordinal, label.freqstr]
    if isinstance(label, tuple):
        return ["tuple", *map(_encoded, label)]
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, int | float) else str(label)


def _decoded(label: Any) -> Any:
    match label:
        case ["numpy", dtype, count]:
            return np.int64(count).astype(dtype)
        case ["datetime", text, zone]:
            moment = datetime.datetime.fromisoformat(text)
            return moment.astimezone(zoneinfo.ZoneInfo(zone)) if zone else moment
        case ["date", text]:
            return datetime.date.fromisoformat(text)
        case ["timedelta", microseconds]:
            return datetime.timedelta(microseconds=microseconds)
        case ["period", ordinal, frequency]:
            import pandas

            return pandas.Period(ordinal=ordinal, freq=frequency)
        case ["tuple", *parts]:
            return tuple(map(_decoded, parts))
    return label


def _described(model: Model) -> dict[str, Any]:
    name = next((name for name, known in MODELS.items() if type(known) is type(model)), None)
    if name is None:
        return {"name": None, "class": type(model).__qualname__}
    return {"name": name, **vars(model)}


def _model(described: dict[str, Any], given: Model | None) -> Model:
    if given is not None:
        if _described(given) != described:
            raise ValueError(f"The monitor was saved under the model {described}; got {given!r}.")
        return given
    if (name := described.pop("name")) is None:
        raise ValueError(
            f"The monitor was saved under a model of your own, {described['class']}, whose code no "
            "file holds. Pass it again: Monitor.load(path, model=...)."
        )
    return type(MODELS[name])(**described)


def _arrays(watched: Watched, state: State) -> dict[str, Any]:
    fit, noise, windows, starts, ends, learned = state.regime
    oldest = int(state.clock) % len(state.recent)
    return {
        "offset": watched.offset,
        "unit": watched.unit,
        "fit_center": fit.center,
        "fit_scale": fit.scale,
        "fit_whitener": fit.whitener,
        "fit_params": fit.params,
        "fit_gram": fit.gram,
        "fit_rows": fit.rows,
        "score_center": noise.center,
        "score_scale": noise.scale,
        "factor_directions": noise.factors.directions,
        "factor_damping": noise.factors.damping,
        "factor_lift": noise.factors.lift,
        "score_reach": noise.reach,
        "score_deviation": noise.deviation,
        "law_scores": noise.null.columns,
        "law_freedom": noise.null.dof,
        "law_correlation": noise.null.overlap,
        "law_inflation": noise.null.inflation,
        "law_spread": noise.null.bulk,
        "law_tails": noise.null.tails,
        "law_shortness": noise.null.shortness,
        "regime_starts": starts,
        "regime_ends": ends,
        "regime_learned": learned,
        "regime_mean": windows.mean,
        "regime_count": windows.count,
        "window_lengths": lengths_at(np.int32(state.clock)),
        "window_sums": windows.sums,
        "recent_rows": np.roll(state.recent, -oldest, axis=0),
    }


def _state(stored: dict[str, Any], count: Any) -> State:
    def fields(prefix: str, names: str) -> list[Any]:
        return [stored[f"{prefix}_{name}"] for name in names.split()]

    recent: Any = np.roll(stored["recent_rows"], count % len(stored["recent_rows"]), axis=0)
    law = fields("law", "scores freedom correlation inflation spread tails shortness")
    ours = "columns dof overlap inflation bulk tails shortness".split()
    unused: dict[str, Any] = dict.fromkeys(Null._fields, np.zeros((), recent.dtype))
    null = Null(**unused | dict(zip(ours, law, strict=True)))
    center, scale, reach, deviation = fields("score", "center scale reach deviation")
    factors = Factors(*fields("factor", "directions damping lift"))
    regime = Regime(
        Fit(*fields("fit", "center scale whitener params gram rows")),
        Noise(center, scale, factors, reach, deviation, null),
        Windows(*fields("window", "sums"), *fields("regime", "mean count")),
        *fields("regime", "starts ends learned"),
    )
    return State.unbroken(regime, recent, count, 0 * count, np.zeros_like(recent[0]))


def write(path: str | os.PathLike[str], watched: Watched, patience: float, state: State) -> None:
    """Replace the file in one step, so that a crash leaves either the old one or the new."""
    header = {
        "format": FORMAT,
        "version": VERSION,
        "model": _described(watched.model),
        "patience": patience,
        "columns": watched.names,
        "response": watched.response,
        "rows": watched.count,
        "latest": _encoded(watched.latest),
        "labels": [[row, _encoded(label)] for row, label in watched.labels.items()],
    }
    arrays = _arrays(watched, state)
    arrays["header"] = json.dumps(header).encode()
    target = Path(path).resolve()
    spare = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        with spare.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            spare.chmod(target.stat().st_mode)
        spare.replace(target)
    finally:
        spare.unlink(missing_ok=True)


def read(path: str | os.PathLike[str], model: Model | None) -> tuple[Watched, float, State]:
    """What `write` was given."""
    content = io.BytesIO(Path(path).read_bytes())
    try:
        with zipfile.ZipFile(content) as archive:
            parts = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
        header = json.loads(np.load(io.BytesIO(parts.pop("header")), allow_pickle=False).item())
        if header["format"] != FORMAT:
            raise KeyError(header["format"])
        if not (newer := header["version"] > VERSION):
            stored = {name: np.load(io.BytesIO(a), allow_pickle=False) for name, a in parts.items()}
            state = _state(stored, np.asarray(header["rows"], np.int32))
            described, patience = header["model"], header["patience"]
            known = header["columns"], header["response"], stored["offset"], stored["unit"]
            count, latest, labels = header["rows"], header["latest"], header["labels"]
    except Exception as error:  # damage can surface as nearly any kind
        raise ValueError(
            f"{path} is damaged, or is no monitor's file ({error!r}). Restore a copy, or start a "
            "new Monitor."
        ) from error
    if newer:
        raise ValueError(
            f"{path} has version {header['version']} of the monitor's format, and this dcdp_jax "
            f"reads up to version {VERSION}. Upgrade dcdp_jax."
        )
    seen = count, _decoded(latest), {row: _decoded(label) for row, label in labels}
    return Watched(_model(described, model), *known, *seen), patience, state
