"""The rows in the nodes that are being visited, and which of their words hold any."""

from typing import Any, NamedTuple

import numpy as np

from pymc_bart_tree.forest.rowsets import RowSets, aligned_zeros, count
from pymc_bart_tree.kernels.jit import Array, inline, kernel
from pymc_bart_tree.kernels.lanes import add_where, load, splat, store
from pymc_bart_tree.kernels.words import GROUP, divide_group, lowest_bit, popcount, unite_group

TILE = 64  # Words. Their 4,096 rows stay in the L1 cache, and bound the error of a float32 sum.


class NodeSets(NamedTuple):
    """A set of rows in each slot. Slot 0 holds every row, and siblings are in adjacent slots."""

    members: Array  # uint64 (slot, word)
    occupied: Array  # uint64 (slot, tile): a bit for each word that is not 0.
    shorter: Array  # uint32 (slot,): at a left child, it or its sibling, whichever has fewer words.


def new_sets(table: RowSets, slots: int) -> NodeSets:
    """Allocate that many sets of a table whose lines are whole groups of words."""
    everyone = table.bits[0]
    tiles = -(-everyone.size // TILE)
    sets = NodeSets(
        aligned_zeros((slots, everyone.size), np.uint64),
        np.zeros((slots, tiles), np.uint64),
        np.zeros(slots, np.uint32),
    )
    sets.members[0] = everyone
    marks = np.packbits(everyone != 0, bitorder="little")
    sets.occupied[0].view(np.uint8)[: marks.size] = marks
    return sets


@inline
def next_mark(index: int, marks: np.uint64) -> tuple[np.uint64, np.uint64]:
    """Return the place of the first mark in word `index` of a bit set, and the marks after it."""
    return np.uint64(index) * np.uint64(64) + lowest_bit(marks), marks & (marks - np.uint64(1))


@inline
def add_to_set(sets: NodeSets, slot: int, tile: int, addend: Any, values: Array) -> int:
    """Add a number of the values' type at a set's rows within a tile. Return how many they are."""
    members, words, rows = sets.members[slot], sets.occupied[slot, tile], 0
    lanes = splat(addend)
    while words:
        word, words = next_mark(tile, words)
        rows += popcount(members[word])
        store(values, word, add_where(load(values, word), members, word, lanes))
    return rows


@kernel
def gather_levels(table: RowSets, axis: int, subset: Array, room: Array) -> int:
    """Write the rows on the side of an unordered rule that has fewer levels. Return 1 if right."""
    cells = table.cells[axis]
    side, started = int(2 * count(subset) > cells), False
    for word in range((cells >> 6) + 1):
        levels = ~subset[word] if side else subset[word]
        while levels:
            place, levels = next_mark(word, levels)
            level = np.int64(place)
            if level >= cells:
                break
            line = table.bits[table.first[axis] + level]
            so_far = room if started else line
            for group in range(room.size // GROUP):
                unite_group(line, so_far, room, group)
            started = True
    return side


@inline
def divide(
    sets: NodeSets, parent: int, table: RowSets, axis: int, cut: int, subset: Array, slot: np.uint32
) -> None:
    """Divide the rows in slot `parent` by a rule, into `slot` and the next."""
    if table.unordered[axis]:
        chosen = sets.members[slot]
        side = gather_levels(table, axis, subset, chosen)
    else:
        chosen, side = table.bits[table.first[axis] + cut], 0
    one, other = np.uint64(slot + side), np.uint64(slot + 1 - side)
    whole, inside, outside = sets.members[parent], sets.members[one], sets.members[other]
    excess, groups = 0, whole.size // GROUP
    for tile in range(np.uint64(sets.occupied.shape[1])):
        in_one = in_other = np.uint64(0)
        start = np.int64(tile) * (TILE // GROUP)
        for group in range(min(TILE // GROUP, groups - start)):
            marks = divide_group(whole, chosen, inside, outside, start + group)
            in_one |= marks[0] << np.uint64(GROUP * group)
            in_other |= marks[1] << np.uint64(GROUP * group)
        sets.occupied[one, tile], sets.occupied[other, tile] = in_one, in_other
        excess += popcount(in_one) - popcount(in_other)
    sets.shorter[slot] = other if excess > 0 else one
