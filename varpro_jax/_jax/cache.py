"""A cache of bounded size. Compiled programs hold memory maps, of which a process has few."""

import itertools
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Cache(Generic[T]):
    """Keeps the entries that were used last.

    Each step is one operation on a dict, so threads need no lock, which a fork could leave held.
    """

    def __init__(self, size: int) -> None:
        self._size, self._uses = size, itertools.count()
        self._entries: dict[Hashable, list[Any]] = {}  # the number of its last use, and the value

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        entry = self._entries.get(key)
        if entry is None:
            entry = self._entries.setdefault(key, [next(self._uses), make()])
            by_age = sorted(self._entries.copy().items(), key=lambda item: item[1][0])
            for old, _ in by_age[: -self._size]:
                self._entries.pop(old, None)
        entry[0] = next(self._uses)
        return entry[1]

    def clear(self) -> None:
        self._entries.clear()
