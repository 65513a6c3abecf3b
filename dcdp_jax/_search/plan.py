"""Static sizes: how long the padded series is, and how much work goes in one batch."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from .._noise.local_scale import Layout
from .._solvers.columns import is_padded, padded_count
from .._solvers.series import ALIGN, RUN
from ..models._protocol import Model, Shape

# Default bytes per batch. A CPU is fastest when a batch stays in its cache; an accelerator, when
# it gets few and large operations.
CPU_BUDGET = 2 * 2**20
ACCELERATOR_BUDGET = 512 * 2**20
# Default bytes per step of a pass over the rows: enough for a CPU's cores to share, and on an
# accelerator little beside the series.
_PASS_BYTES = 16 * 2**20, 64 * 2**20
# Noise is estimated from about this many cells, and from no fewer or more rows than these.
_SAMPLE_CELLS = 2**16
_SAMPLE_ROWS = (1024, 8192)
# Noise levels are kept for about this many stretches times columns, and at least 64 stretches.
_LEVEL_CELLS = 2**14
# A series is reduced to at most this many blocks, holding about this many numbers.
_BLOCKS = 1024
_BLOCK_CELLS = 2**20
# Narrow series get more blocks, up to this many numbers, since each change reads a few in full.
_FINE_BLOCK_CELLS = 2**16
# The most sums that the scan for candidates takes at once.
_SCAN_CELLS = 2**16
_EXHAUSTIVE_WORK = 2**25
# By default the search has room for the fits of this many numbers.
_FIT_CELLS = 2**17
# A series whose per-row sums fit in this many numbers keeps one block per row.
_ROW_BLOCK_CELLS = 2**15
# The largest series of which a clean copy is kept: under costly models, and under cheap ones.
_HELD_CELLS = (2**23, 2**18)
_LIGHT_WORK = 2**29  # such a search takes up to about a second


def bucket(n: int) -> int:
    """The padded length: the next of 64, 96, 128, 192, 256, ..., so that lengths share programs."""
    power = 1 << max(n - 1, 63).bit_length()
    return power * 3 // 4 if 64 < n <= power * 3 // 4 else power


def _power_of_two(size: float) -> int:
    """The largest power of two up to `size`, and at least one."""
    return 1 << max(int(size), 1).bit_length() - 1


def _room(grid: int, rows: int) -> int:
    return grid if grid + 1 >= rows or grid <= 8 else grid // 2


@dataclasses.dataclass(frozen=True)
class Plan:
    """The sizes of one compiled search. Those from `budget` on change no answer."""

    rows: int  # the padded length
    width: int  # of a row, with y and with any padding
    columns: int  # that the search works on, padded even if the rows are not
    shape: Shape
    grid: int
    capacity: int  # the most changes that the search holds
    shortest: int  # the default `min_size`
    fixed: bool  # whether the user chose the grid, so that the search adds no nodes to it
    budget: int  # numbers held per batch
    passing: int  # and per step of a pass over the rows
    accelerated: bool  # prefer few large operations to less work
    mesh: Any = None  # devices that share the cost table
    padded: bool = False  # whether X may have fewer columns than the `width` has room for

    @property
    def room(self) -> int:
        """The most changes that the grid can hold by itself."""
        return _room(self.grid, self.rows)

    @property
    def bare_grid(self) -> int:
        """The grid of the stages, which add no nodes to it."""
        return self.grid if self.fixed else self.shape.bare or self.grid

    def enlarged(self) -> "Plan":
        """A plan with a finer grid and room for more changes, as far as the model allows."""
        grid = max(min(self.grid * self.shape.growth, self.shape.finest, self.rows - 1), self.grid)
        capacity = max(self.holding(4 * self.capacity).capacity, _room(grid, self.rows))
        return dataclasses.replace(self, grid=grid, capacity=capacity)

    def shared(self, lanes: int) -> "Plan":
        """The plan for each of so many tasks that run at once, and share this one's budget."""
        budget = max(self.budget // lanes, 1)
        return dataclasses.replace(
            self, budget=budget, passing=min(self.passing, budget) if lanes > 1 else self.passing
        )

    def holding(self, changes: int) -> "Plan":
        """A plan with room for so many changes, unless the model or the user's grid has less."""
        most = 0 if self.fixed else self.rows // 2 if self.shape.sums else self.shape.finest
        return dataclasses.replace(self, capacity=max(min(changes, most), self.capacity))

    @property
    def table(self) -> int:
        """The nodes of a table in the divide step: enough for the grid and as many changes."""
        return self.grid + max(self.room, 16) + 2

    def _table_work(self, nodes: int) -> int:
        return nodes**2 * self.shape.work * (1 if self.shape.closed_form else 8)

    @property
    def exhaustive(self) -> bool:
        """Whether a table over all rows is cheap enough to find a given number of changes in."""
        work = self._table_work(self.rows)
        cheap = self.rows <= 64 or self.rows <= 1024 and work <= _EXHAUSTIVE_WORK
        return cheap and not self.fixed or self.grid + 1 >= self.rows

    @property
    def scales(self) -> list[int]:
        """The scales of the scan for candidates. Costly models leave large ones to the grid."""
        top = self.rows // (16 if self.shape.closed_form else 2 * self.grid)
        finest = max(_power_of_two(0.7 * self.shortest), 2)
        return [] if self.fixed else [finest << k for k in range((top // finest).bit_length())]

    @property
    def candidates(self) -> int:
        """The most nodes that a scan adds to the grid."""
        return 2 * self.capacity if self.scales else 0

    def scan_stages(self, scores: int) -> tuple[list[int], list[int], int]:
        """The `scales` that are scanned in chunks; those scanned at once; the rows of a chunk."""
        limit = min(self.rows * scores / _SCAN_CELLS, math.sqrt(self.rows / 8))
        limit = min(limit, max(self.rows * scores / _BLOCK_CELLS, 32))
        small = [b for b in self.scales if b < limit]
        if not small:
            return [], self.scales, max(self.chunk_of(scores), self.scales[0])
        chunk = max(min(self.chunk_of(scores), _SCAN_CELLS), 32 * small[-1])
        return small, self.scales[len(small) :], chunk

    @property
    def block(self) -> int:
        """Rows per block of sums."""
        if self.rows * self.shape.sums <= _ROW_BLOCK_CELLS:
            return 1
        blocks = min(max(_BLOCK_CELLS // self.shape.sums, 16), _BLOCKS)
        blocks = max(blocks, _FINE_BLOCK_CELLS // self.shape.sums)
        block = max(_power_of_two(1.5 * self.rows / blocks), ALIGN)
        # Where columns have their own weights, those are constant within a block.
        return min(block, self._stretch(self.columns)) if self.shape.closed_form else block

    def _stretch(self, columns: int) -> int:
        return max(_power_of_two(1.5 * self.rows / max(_LEVEL_CELLS // columns, 64)), ALIGN)

    @property
    def holds_rows(self) -> bool:
        """Whether to keep a clean copy of the rows, which saves cleaning some of them again."""
        cheap = self.shape.closed_form and not self.shape.columns
        return self.rows * self.columns <= _HELD_CELLS[cheap]

    @property
    def is_light(self) -> bool:
        """Whether a CPU makes a table of costs in little time, even in unoptimised code."""
        return self._table_work(self.table) <= _LIGHT_WORK and not self.accelerated

    @property
    def is_small(self) -> bool:
        """Whether kernels on its rows lose more by waking a second thread than they gain."""
        return self.rows * self.columns <= _HELD_CELLS[1]

    def chunk_of(self, width: int, most: int = 0) -> int:
        """Rows read at once in a pass over so many columns."""
        return min(most or self.rows, max(_power_of_two(self.passing / (4 * width + 16)), 64))

    @property
    def chunk(self) -> int:
        """Rows read at once in a pass over the series."""
        return self.chunk_of(self.columns)

    def layout(self, columns: int) -> Layout:
        """The sizes of a survey that keeps noise levels for so many columns."""
        return Layout(self.rows, self._stretch(columns), self.chunk, self.shape.run)

    @property
    def scan(self) -> int:
        """Rows read at once in a scan of one window. The cap keeps its running sum accurate."""
        return min(self.chunk, 2**16, self.rows if self.accelerated else max(self.rows // 8, 128))

    @property
    def piece(self) -> int:
        """Rows in one piece of a scan of many windows. Large fits are shared by more rows."""
        wanted = max(_power_of_two(6 * self.shape.params / self.columns), 128)
        return min(max(wanted, self.chunk // 256), self.chunk)

    @property
    def pieces(self) -> int:
        """How many of those are scanned at once."""
        if (
            self.accelerated
        ):  # one step should do for a few changes, without a copy of a long series
            rows = min(self.batch(4 * self.columns + 8), max(self.rows // 3, 8192), 4 * self.rows)
            return int(np.clip(min(rows, 2**16) // self.piece, 1, 512))
        rows = min(self.chunk_of(self.columns, 4 * self.rows), 2**16)
        return int(np.clip(rows // self.piece, 1, 32))

    def changes_at_once(self, work: int, least: int = 1) -> int:
        """The batch for a task per change. Only a long series is likely to fill a large one."""
        return min(self.batch(work, max(self.capacity // 256, least)), 16)

    @property
    def sample(self) -> tuple[int, bool]:
        """The number of sampled runs, and whether they are the whole series."""
        rows = int(np.clip(_SAMPLE_CELLS // self.columns, *_SAMPLE_ROWS))
        if not self.shape.closed_form:  # a row has more scores, but is cheap beside the solves
            rows = max(min(rows, _SAMPLE_CELLS // (2 * self.columns)), 2048, 8 * self.columns)
        whole = self.rows <= 2 * rows or not self.shape.sums
        return -(-self.rows // RUN) if whole else rows // RUN, whole

    @property
    def coarse(self) -> int:
        """Rows per block in the noise layer's view of the whole series: a grid cell or less."""
        blocks = max(self.grid, 128, min(_SAMPLE_CELLS // self.shape.sums, _SAMPLE_ROWS[1]))
        return max(_power_of_two(1.5 * self.rows / blocks), RUN // 2, self.block)

    def batch(self, work: int, most: int = 2**30) -> int:
        """How many tasks that each hold `work` numbers to run at once; `most` applies to CPUs."""
        fitting = max(self.budget // max(work, 1), 1)
        return fitting if self.accelerated else min(fitting - fitting % 16 * (fitting > 32), most)

    @property
    def mark_work(self) -> int:
        """Numbers held to find the sums up to one row."""
        return 3 * self.block * self.columns + 3 * self.shape.sums + 1

    @property
    def split_work(self) -> int:
        """Numbers held in step 1 of the refinement of one change."""
        return self.shape.candidates * (2 * self.shape.work + self.mark_work)

    def fixed_bytes(self, itemsize: int) -> int:
        """About the memory that no batch size can reduce, beside the data."""
        nodes = self.table
        blocks = math.ceil(self.rows / self.block)
        sums = self.shape.sums * sum(
            size * (copies + self.shape.joins * size.bit_length())
            for size, copies in ((nodes, 3), (blocks, 4))
        )
        sums += 6 * self.capacity * max(self.shape.params, self.columns)
        masks = 0 if self.shape.sums else 4 * self.rows * self.columns
        weights = 6 * self.rows  # the guard's, and what they are made from
        return itemsize * (
            6 * nodes**2 + sums + masks + weights + self.shape.candidates * self.shape.work
        )


def on_accelerator(data: Any = None) -> bool:
    """Whether work on `data` runs on something other than a CPU."""
    if isinstance(data, jax.Array) and not isinstance(data, jax.core.Tracer):
        return any(device.platform != "cpu" for device in data.devices())
    device = jax.default_device.value
    return (getattr(device, "platform", device) or jax.default_backend()) != "cpu"


def make_plan(
    model: Model,
    n: int,
    width: int,
    itemsize: int,
    *,
    grid_size: int | None = None,
    changes: int = 0,
    memory_budget: int | None = None,
    accelerated: bool = False,
    mesh: Any = None,
    exact: bool = False,
) -> Plan:
    """Plan a search of n rows, with a default grid that has room for `changes`.

    Its columns are padded if the model allows, unless they must be `exact`. No other size
    depends on that.
    """
    rows, p = bucket(n), width - model.needs_y
    if padded := bool(model._step) and is_padded(p):
        width += padded_count(p, model._step) - p
    shape = model._shape(rows, width)
    grid = grid_size or (rows if rows <= 64 and shape.closed_form else shape.grid)
    while grid_size is None and grid < 4 * changes:
        grid *= 2
    grid, shortest = min(grid, rows - 1), model.min_size(rows, width - model.needs_y)
    capacity = _room(grid, rows)
    if grid_size is None:
        wanted = min(max(rows // 8, 256), max(rows // 64, 2**14)) if shape.sums else 128
        affordable = _FIT_CELLS // max(shape.params, shape.columns, width)
        most = min(rows // max(shortest, 4), max(affordable, shape.capacity))
        capacity = max(min(wanted, most), capacity)
    budget = (memory_budget or (ACCELERATOR_BUDGET if accelerated else CPU_BUDGET)) // itemsize
    fixed, passing = grid_size is not None, min(memory_budget or math.inf, _PASS_BYTES[accelerated])
    return Plan(
        rows,
        p + model.needs_y if exact else width,
        shape.columns or width,
        shape,
        grid,
        capacity,
        shortest,
        fixed,
        budget,
        int(passing) // itemsize,
        accelerated,
        mesh,
        padded and not exact,
    )
