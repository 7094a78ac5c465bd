"""The loops over rows. Nothing else in a sweep takes time that grows with them.

The sampler queues shifts of the residual and sums over sets of rows, and one pass does them
all: taking the last tree out, putting the next one back, and summing for it and its proposal.
"""

from typing import NamedTuple

import numpy as np

from pymc_bart_tree._jit import Array, inline
from pymc_bart_tree._limits import MAX_NODES
from pymc_bart_tree.forest.lanes import LANES, add_where, load, popcount, splat, store, total
from pymc_bart_tree.forest.rowsets import RowSets, aligned_zeros

# Slot 0 holds every row. Then come two banks, so that the last tree's sets outlive its visit.
# Each has room for a tree and a proposal.
BANK = 2 * MAX_NODES + 2
_TILE = 32  # Words. 2,048 rows stay in the L1 cache, and bound the error of a float32 sum.

_JOB = np.dtype([("slot", "u4"), ("shift", "f4")], align=True)
_STATE = np.dtype([(name, "i8") for name in ("shifts", "sums", "bank", "next_slot", "weighted")])


class Rows(NamedTuple):
    """The residual, and the work queued on it."""

    residual: Array  # float32 (padded row,): times the row's weight, if weighted.
    weight: Array  # float32 (padded row,): read only if weighted.
    removed: Array  # float32 (padded row,): the sum of all shifts, kept only if weighted.
    sets: Array  # uint64 (slot, word): the rows in the nodes being visited.
    sums: Array  # float64 (slot, 2): of residuals and of weights.
    shift_jobs: Array  # _JOB. The first is the shift of every row.
    sum_jobs: Array  # uint32: slots.
    state: Array  # _STATE (1,)


def new_rows(table: RowSets) -> Rows:
    """Allocate all that sweeps over this table will need."""
    words = table.bits.shape[1]
    vectors = aligned_zeros((3, words * LANES), np.float32)
    sets = aligned_zeros((1 + 2 * BANK, words), np.uint64)
    sets[0] = table.bits[0]
    return Rows(
        residual=vectors[0],
        weight=vectors[1],
        removed=vectors[2],
        sets=sets,
        sums=np.zeros((len(sets), 2)),
        shift_jobs=np.zeros(BANK, _JOB),
        sum_jobs=np.zeros(2 * BANK, np.uint32),
        state=np.zeros(1, _STATE),
    )


@inline
def switch_bank(rows: Rows) -> None:
    """Make room for the next tree's sets."""
    state = rows.state[0]
    state.bank = BANK - state.bank
    state.next_slot = 1 + state.bank


@inline
def queue_shift(rows: Rows, slot: int, shift: float) -> None:
    """Add `shift` to the residual of a set of rows, in the next pass."""
    state = rows.state[0]
    rows.shift_jobs[state.shifts + 1].slot = slot
    rows.shift_jobs[state.shifts + 1].shift = shift
    state.shifts += 1


@inline
def queue_sum(rows: Rows, slot: int) -> None:
    """Sum over a set of rows in the next pass, after its shifts."""
    state = rows.state[0]
    rows.sum_jobs[state.sums] = slot
    rows.sums[slot, 0] = rows.sums[slot, 1] = 0.0
    state.sums += 1


@inline
def _shift_tile(rows: Rows, start: int, stop: int) -> None:
    jobs, weighted = rows.state[0].shifts, rows.state[0].weighted
    everywhere = splat(rows.shift_jobs[0].shift)
    for word in range(np.uint64(start), np.uint64(stop)):
        shift = everywhere
        for index in range(np.uint64(1), np.uint64(jobs + 1)):
            job = rows.shift_jobs[index]
            shift = add_where(shift, rows.sets[job.slot, word], splat(job.shift))
        if weighted:
            store(rows.removed, word, load(rows.removed, word) + shift)
            shift = shift * load(rows.weight, word)
        store(rows.residual, word, load(rows.residual, word) + shift)


@inline
def _sum_tile(rows: Rows, slot: int, start: int, stop: int) -> None:
    members = rows.sets[slot]
    residual = splat(np.float32(0))
    if rows.state[0].weighted:
        weight = residual
        for word in range(np.uint64(start), np.uint64(stop)):
            residual = add_where(residual, members[word], load(rows.residual, word))
            weight = add_where(weight, members[word], load(rows.weight, word))
        rows.sums[slot, 1] += total(weight)
    else:
        size = 0
        for word in range(np.uint64(start), np.uint64(stop)):
            residual = add_where(residual, members[word], load(rows.residual, word))
            size += popcount(members[word])
        rows.sums[slot, 1] += size
    rows.sums[slot, 0] += total(residual)


@inline
def run_pass(rows: Rows) -> None:
    """Do the queued work, reading each row from memory once."""
    state, words = rows.state[0], rows.sets.shape[1]
    shifting = state.shifts > 0 or rows.shift_jobs[0].shift != 0
    for start in range(0, words, _TILE):
        stop = min(start + _TILE, words)
        if shifting:
            _shift_tile(rows, start, stop)
        for index in range(state.sums):
            _sum_tile(rows, rows.sum_jobs[index], start, stop)
    state.shifts = state.sums = 0
    rows.shift_jobs[0].shift = 0
