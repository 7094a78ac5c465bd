"""Where a model keeps the trees of its fits."""

import threading
import uuid
import weakref
from typing import Any

from pymc_bart_tree.forest import Spec, Text, forest_id

_KEPT_BYTES = 2**30
_STORES: "weakref.WeakSet[Store]" = weakref.WeakSet()
_DEPARTURES: "weakref.WeakSet[Departure]" = weakref.WeakSet()
_LISTING = threading.RLock()  # A set that one thread adds to cannot be read by another.


class Departure:
    """While this lives, its thread pickles a store without its draws, which a new fit never reads.

    A pickler keeps all that it meets until it is done. So one that is put in an object's state
    lasts for just that pickle.
    """

    def __init__(self, store: "Store") -> None:
        self.key = store.address, threading.get_ident()
        with _LISTING:
            _DEPARTURES.add(self)


class Store:
    """One term's stored draws by id. Copies of it, in any process, share its address."""

    def __init__(self) -> None:
        self.address = uuid.uuid4().hex
        self.texts: dict[float, Text] = {}
        self.specs: dict[bytes, Spec] = {}  # By fingerprint: `restore` may bring in other cuts.
        with _LISTING:
            _STORES.add(self)

    def __getstate__(self) -> dict[str, Any]:
        with _LISTING:
            is_leaving = (self.address, threading.get_ident()) in [x.key for x in _DEPARTURES]
        return self.__dict__ | ({"texts": {}} if is_leaving else {})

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
