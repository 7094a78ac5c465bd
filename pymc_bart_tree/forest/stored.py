"""One draw's forests as a line of text. docs/format.md describes the bytes.

Reading checks everything that a compiled loop will later index with.
"""

import base64
import hashlib
import re
import zlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pymc_bart_tree._limits import MAX_NODES
from pymc_bart_tree.common import Array
from pymc_bart_tree.forest.flat import Forests
from pymc_bart_tree.forest.packing import check_version
from pymc_bart_tree.forest.spec import Spec
from pymc_bart_tree.forest.tree import LEAF

_PREFIX, _DENSE = "pbt7:", 8  # A draw in base64 is as in format 7. Format 8 added dense text.
_FIRST_CHARACTER = 0x10000  # Unicode has just 2**20 from here on.
_CHECKSUM = 9  # Bytes: a whole number of base64 characters, so an id is read without the rest.
_LARGEST = 1e200  # Beyond any `center` or `scale` that BART takes, and too small to overflow a sum.
_FIRST_DEFLATED = 7  # The format from which a draw is compressed.
_MOST_INFLATION = 8  # A Huffman code gives each byte at least one bit.
Text = str | bytes


class Draw(NamedTuple):
    """One forest for each output, with any curves, and the hyperparameters that were sampled."""

    forests: Forests
    hyper: Array  # float32 (output, spec.hyper_size)


class Origin(NamedTuple):
    """What a draw was fitted to."""

    fingerprint: bytes  # Of the spec that can read it.
    rows: bytes | None  # `Schema.digest` of the training rows. Format 1 does not have it.


def _checksum(payload: bytes) -> bytes:
    return hashlib.sha256(payload).digest()[:_CHECKSUM]


def seal(head: bytes, parts: Sequence[bytes], tail: bytes) -> str:
    """Compress each part with a code of its own, and add the version mark and a checksum."""
    # zlib's usual buffer takes longer to clear than a small draw takes to compress.
    memory = min(max(max(map(len, parts)).bit_length() - 6, 1), 8)
    packer = zlib.compressobj(1, wbits=-9, memLevel=memory, strategy=zlib.Z_HUFFMAN_ONLY)
    packed = [packer.compress(part) + packer.flush(zlib.Z_BLOCK) for part in parts]
    payload = b"".join([head, *packed, packer.flush(), tail])
    return _PREFIX + base64.b64encode(_checksum(payload) + payload).decode("ascii")


def _axis_type(spec: Spec) -> str:
    """One byte where that is enough. A leaf is the type's largest value."""
    return "u1" if spec.schema.axes.cells.size < 256 else "<u2"


def _cut_type(spec: Spec) -> str:
    axes = spec.schema.axes
    return "u1" if axes.cells[~axes.unordered].max(initial=0) <= 257 else "<u2"


def _subset_bytes(rule_axes: Array, spec: Spec) -> Array:
    """Which bytes of `subsets[1:]` are stored: each rule's own levels, and the unseen one."""
    axes = spec.schema.axes
    widths = axes.cells[rule_axes[axes.unordered[rule_axes]]] // 8 + 1
    return np.arange(8 * axes.subset_words) < widths[:, None]


def encode(draw: Draw, spec: Spec, rows: bytes) -> str:
    """Write a draw. `rows` is `Schema.digest` of the training rows."""
    forests, curves = draw.forests, np.zeros(0, np.float32)
    if curve_trees := spec.prior.curve_trees:
        forests, curves = curve_trees.split(forests)
    leaf = forests.axis == LEAF
    values = np.append(forests.value[leaf], curves).astype("<f4").view("u1").reshape(-1, 4)
    before = [
        np.array([leaf.size], "<u4"),
        forests.center.astype("<f8"),
        forests.scale.astype("<f8"),
        draw.hyper.astype("<f4"),
        forests.axis.astype(_axis_type(spec)),
    ]
    after = [forests.cut[~leaf].astype(_cut_type(spec))]
    if spec.soft:
        after.append(forests.width[tree_ends(forests.axis) - 1].astype("<f4"))
    if len(forests.subsets) > 1:
        subsets = forests.subsets[1:].astype("<u8").view(np.uint8)
        after.append(subsets[_subset_bytes(forests.axis[~leaf], spec)])
    parts = [b"".join(x.tobytes() for x in part) for part in (before, [values[:, 3]], after)]
    return seal(spec.fingerprint + rows, parts, values[:, :3].T.tobytes())  # Those are noise.


def as_dense_text(text: str) -> str:
    """Rewrite a draw with 20 bits in a character.

    xarray reads text back from netCDF at four bytes a character, whatever the character is.
    """
    raw = _unwrap(text)[1]
    spare = -len(raw) % 5
    words = np.frombuffer(raw + bytes(spare), "u1").reshape(-1, 5) @ (1 << np.arange(0, 40, 8))
    characters = np.column_stack([words % 2**20, words >> 20]) + _FIRST_CHARACTER
    return f"pbt{_DENSE}:{spare}" + characters.astype("<u4").tobytes().decode("utf-32-le")


def _from_dense_text(text: Any, is_whole: bool) -> bytes:
    """Undo `as_dense_text` for what follows the mark, or for its start. Raises ValueError."""
    if not (isinstance(text, str) and re.fullmatch("[0-4]", text[:1])):
        raise ValueError
    halves = np.frombuffer(text[1:].encode("utf-32-le"), "<u4").astype(int) - _FIRST_CHARACTER
    if (halves < 0).any():
        raise ValueError
    words = (halves.reshape(-1, 2) @ [1, 2**20]).astype("<u8")
    raw = words.view("u1").reshape(-1, 8)[:, :5].tobytes()
    return raw[: len(raw) - int(text[0]) * is_whole]


def _damaged(reason: str) -> ValueError:
    return ValueError(f"A stored forest is damaged: {reason}. Reload the fit from an intact file.")


def _unwrap(text: Text, count: int | None = None) -> tuple[int, bytes]:
    """Return a draw's format, and its bytes or at least `count` of the first."""
    start = text[:12].decode("latin-1") if isinstance(text, bytes) else text
    mark = re.match(r"pbt(\d{1,6}):", start) if isinstance(start, str) else None
    if mark is None:
        raise _damaged("it is empty, or does not start with the format's mark")
    check_version(version := int(mark[1]))
    try:
        if version == _DENSE:
            stop = count and mark.end() + 1 + 2 * -(-count // 5)
            return version, _from_dense_text(text[mark.end() : stop], count is None)
        stop = count and mark.end() + 4 * -(-count // 3)
        return version, base64.b64decode(text[mark.end() : stop], validate=True)
    except ValueError:
        raise _damaged("it is truncated or is not base64, nor dense text") from None


def forest_id(text: Text) -> float:
    """The number in (0, 1) that stands for a draw in the posterior."""
    return (int.from_bytes(_unwrap(text, _CHECKSUM)[1][:6], "little") + 0.5) / 2**48


def is_forest_id(key: float) -> bool:
    """Say whether `forest_id` can give this number."""
    return 0 < key < 1 and key * 2**48 % 1 == 0.5


def origin(text: Text) -> Origin:
    """Read the start of a draw."""
    version, raw = _unwrap(text, _CHECKSUM + 16)
    head = raw[_CHECKSUM:]
    return Origin(head[:8], None if version == 1 else head[8:16])


def tree_ends(axis: Array) -> Array:
    """One past each tree's last node: where leaves first outnumber rules by one more."""
    surplus = np.maximum.accumulate(np.cumsum(np.where(axis == LEAF, 1, -1)))
    return np.searchsorted(surplus, np.arange(1, surplus.max(initial=0) + 1)) + 1


class _Reader:
    """Reads the same field of many draws at once."""

    def __init__(self, texts: Iterable[Text], spec: Spec) -> None:
        opened = [_payload(text, spec) for text in texts]
        self._payloads, self._tails = [x for x, _ in opened], [x for _, x in opened]
        self._sizes = np.array([len(payload) for payload in self._payloads])
        self._positions = np.zeros_like(self._sizes)

    def _pieces(self, sizes: Array | int) -> list[bytes]:
        starts, self._positions = self._positions, self._positions + sizes
        if (self._positions > self._sizes).any():
            raise _damaged("it ends too early")
        pieces = zip(self._payloads, starts.tolist(), self._positions.tolist(), strict=True)
        return [payload[start:stop] for payload, start, stop in pieces]

    def take(self, dtype: str, counts: Array | int) -> Array:
        """That many values from each draw, joined."""
        joined = b"".join(self._pieces(np.dtype(dtype).itemsize * counts))
        return np.frombuffer(joined, dtype).astype(dtype.lstrip("<"))

    def take_leaves(self, counts: Array) -> Array:
        """The same for leaves. Where a draw has a tail, their three low bytes are there."""
        pieces = self._pieces(counts * [4 if tail is None else 1 for tail in self._tails])
        for at, (high, tail) in enumerate(zip(pieces, self._tails, strict=True)):
            if tail is not None:
                if len(tail) != 3 * len(high):
                    raise _damaged("its leaves do not match its nodes")
                planes = np.frombuffer(tail + high, "u1").reshape(4, -1)
                pieces[at] = np.column_stack(list(planes)).tobytes()
        return np.frombuffer(b"".join(pieces), "<f4")

    def finish(self) -> None:
        if (self._positions != self._sizes).any():
            raise _damaged("it has bytes left over")


def _inflate(packed: bytes) -> tuple[bytes, bytes]:
    unpacker = zlib.decompressobj(wbits=-15)
    with suppress(zlib.error):
        found = unpacker.decompress(packed, _MOST_INFLATION * len(packed) + 1)
        if unpacker.eof:
            return found, unpacker.unused_data
    raise _damaged("it cannot be decompressed")


def _payload(text: Text, spec: Spec) -> tuple[bytes, bytes | None]:
    """Return the fields that follow a draw's origin, and its tail if the format has one."""
    version, raw = _unwrap(text)
    if raw[:_CHECKSUM] != _checksum(raw[_CHECKSUM:]):
        raise _damaged("its checksum is wrong, so it was truncated or edited")
    if not raw.startswith(spec.fingerprint, _CHECKSUM):
        raise ValueError(
            f"The stored trees do not match the term '{spec.name}': they were fitted with other "
            "columns, cuts, outputs or number of trees."
        )
    rest = raw[_CHECKSUM + (8 if version == 1 else 16) :]
    return _inflate(rest) if version >= _FIRST_DEFLATED else (rest, None)


def decode(text: Text, spec: Spec) -> Draw:
    """Read a draw, or raise ValueError."""
    return decode_all([text], spec)


def decode_all(texts: Iterable[Text], spec: Spec) -> Draw:
    """The same for many draws, as one with all their forests."""
    axes, outputs, trees = spec.schema.axes, spec.n_outputs, spec.n_outputs * spec.m
    reader = _Reader(texts, spec)
    sizes = reader.take("<u4", 1).astype(int)
    center, scale = reader.take("<f8", outputs), reader.take("<f8", outputs)
    hyper = reader.take("<f4", outputs * spec.hyper_size).reshape(center.size, spec.hyper_size)
    axis = reader.take(_axis_type(spec), sizes)
    is_leaf = axis == np.iinfo(axis.dtype).max
    axis = np.where(is_leaf, np.uint16(LEAF), axis)

    ends = np.concatenate([[0], tree_ends(axis)])
    if ends.size != sizes.size * trees + 1 or (ends[trees::trees] != sizes.cumsum()).any():
        raise _damaged(f"its nodes do not form {trees} trees")
    if (ends[1:] - ends[:-1]).max() > MAX_NODES:
        raise _damaged("a tree is larger than the limit")
    rules = np.flatnonzero(~is_leaf)
    rule_axes = axis[rules]
    if (rule_axes >= axes.cells.size).any():
        raise _damaged("a rule names a column that does not exist")

    value, cut = np.zeros(axis.size, np.float32), np.zeros(axis.size, np.uint16)
    counts = np.column_stack(
        [(sizes + trees) // 2, np.full(sizes.size, outputs * spec.curve_cells)]
    )
    values = reader.take_leaves(counts.sum(axis=1))
    of_curves = np.repeat(np.tile([False, True], sizes.size), counts.ravel())
    value[is_leaf] = values[~of_curves]
    cut[rules] = reader.take(_cut_type(spec), (sizes - trees) // 2)
    if (cut[rules] >= axes.cells[rule_axes] - 1).any():
        raise _damaged("a rule names a cut that does not exist")
    if not (np.isfinite(values).all() and np.isfinite(hyper).all()):
        raise _damaged("a value is not finite")
    if not ((np.abs(center) < _LARGEST) & (scale > 0) & (scale < _LARGEST)).all():
        raise _damaged("its center or scale is out of range")
    width = np.zeros(0, np.float32)
    if spec.soft:
        width = np.repeat(reader.take("<f4", trees), np.diff(ends))
        if not ((width >= np.finfo(np.float32).tiny) & (width < np.inf)).all():
            raise _damaged("a width is not a positive number")

    unordered = rules[axes.unordered[rule_axes]]
    subset = np.zeros(axis.size, np.uint32)
    subsets = np.zeros((1 + unordered.size, axes.subset_words), "<u8")
    if unordered.size:
        subset[unordered] = np.arange(1, 1 + unordered.size)
        stored = _subset_bytes(rule_axes, spec)
        draws = np.searchsorted(sizes.cumsum(), unordered, "right")
        counts = np.bincount(draws, stored.sum(axis=1), sizes.size).astype(int)
        subsets[1:].view(np.uint8)[stored] = reader.take("u1", counts)
    reader.finish()
    start = np.ascontiguousarray(ends[:: spec.m])
    forests = Forests(axis, cut, value, subset, subsets, start, center, scale, width)
    if curve_trees := spec.prior.curve_trees:
        forests = curve_trees.join(forests, values[of_curves].reshape(center.size, -1))
    return Draw(forests, hyper)
