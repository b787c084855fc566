"""A cache for work that does not depend on the parameters."""

from collections.abc import Callable, Hashable, Sequence
from operator import is_not
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

T = TypeVar("T")


class Memo:
    """A cache that is left behind by pickling."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[Sequence[object], Any]] = {}

    def get(self, key: Hashable, build: Callable[[], T], depends: Sequence[object] = ()) -> T:
        """The value under `key`, built again if any of `depends` is not the object it was."""
        entry = self._entries.get(key)
        if entry is None or len(entry[0]) != len(depends) or any(map(is_not, entry[0], depends)):
            entry = self._entries[key] = (depends, build())
        return entry[1]

    def beside(self, other: "Memo") -> "Memo":
        """A cache for work that belongs to two objects, which lasts only while both do."""
        return self.get("beside", WeakKeyDictionary[Memo, Memo]).setdefault(other, Memo())

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()
