"""The progress bar of a batch."""

import sys
import time
from collections.abc import Callable
from typing import Any

_WIDTH = 24
_SECONDS_BETWEEN_UPDATES = 0.5


def reporter(progress: Any, total: int) -> Callable[[int], None]:
    """A function to call with each number of fits that has ended."""
    show = progress if callable(progress) else _Bar()
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        if progress and count:
            show(done, total)

    return advance


class _Bar:
    def __init__(self) -> None:
        self.shown = -_SECONDS_BETWEEN_UPDATES
        self.first: tuple[float, int] | None = None

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        if self.first is None:  # the rate is measured from here, to leave out the compilation
            self.first = now, done
        if done < total and now < self.shown + _SECONDS_BETWEEN_UPDATES:
            return
        self.shown = now
        began, done_then = self.first
        left = ""
        if done_then < done < total:
            left = f", {(now - began) * (total - done) / (done - done_then):,.0f} s left"
        bar = "#" * (_WIDTH * done // total)
        line = f"\r[{bar:<{_WIDTH}}] {done:,} of {total:,} fits{left:<18}"
        print(line, end="\n" if done == total else "", file=sys.stderr, flush=True)
