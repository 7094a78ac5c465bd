"""Where a model keeps the trees of its fits."""

import threading
import uuid
import weakref
from typing import Any

from pymc_bart_tree.forest import Spec, Text, forest_id

_KEPT_BYTES = 2**30
_STORES: "weakref.WeakSet[Store]" = weakref.WeakSet()
_LISTING = threading.RLock()  # A set that one thread adds to cannot be read by another.


class Store:
    """One term's stored draws by id. Copies of it, in any process, share its address."""

    def __init__(self) -> None:
        self.address = uuid.uuid4().hex
        self.texts: dict[float, Text] = {}
        self.specs: dict[bytes, Spec] = {}  # By fingerprint: `restore` may bring in other cuts.
        with _LISTING:
            _STORES.add(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        with _LISTING:
            _STORES.add(self)

    def trim(self) -> None:
        """Before a new fit, forget the oldest draws beyond a gigabyte. Their traces keep them."""
        excess = sum(map(len, self.texts.values())) - _KEPT_BYTES
        for key in list(self.texts):
            if excess > 0:
                excess -= len(self.texts.pop(key))


def deliver(address: str, text: Text) -> None:
    """File a draw with the stores at an address."""
    with _LISTING:
        stores = list(_STORES)
    for store in stores:
        if store.address == address:
            store.texts[forest_id(text)] = text
