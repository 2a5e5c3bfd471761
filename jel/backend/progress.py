"""A progress bar for work that turns out to be long, when someone is there to see it."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

DELAY = 2.0  # seconds before a bar appears


def is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook, and not to a pipe or a file."""
    if type(sys.stderr).__module__.startswith("ipykernel."):
        return True
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


@contextlib.contextmanager
def progress(total: int, unit: str) -> Iterator[Callable[[int], None]]:
    """A function to tell of each piece of work done. The bar is wiped when the work ends."""
    start, done, bar = time.monotonic(), 0, None

    def advance(count: int) -> None:
        nonlocal done, bar
        done += count
        if bar is not None:
            bar.update(count)
        elif done < total and time.monotonic() - start > DELAY and is_watched():
            from tqdm import tqdm

            bar = tqdm(total=total, initial=done, unit=f" {unit}", leave=False, smoothing=0.05)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
