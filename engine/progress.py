"""The progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Is told of each amount of work that is done.
Progress = Callable[[float], object]
_LEFT_BY_A_STEP = 0.93


def silent(done: float) -> None:
    """Show no progress."""


def scaled(tick: Progress, share: float) -> Progress:
    """Return the progress of a part, whose work counts by this factor."""
    return lambda done: tick(share * done)


def approaching(tick: Progress, share: float) -> Progress:
    """Return the progress of a search whose length is not known. Each step does a part of what is left of its share."""
    left = share

    def step(done: float) -> None:
        nonlocal left
        part = left * (1 - _LEFT_BY_A_STEP**done)
        left -= part
        tick(part)

    return step


@contextmanager
def progress_bar(shown: bool, total: float, label: str) -> Iterator[Progress]:
    """Yield a function that is told of work done. On a terminal, a bar appears after a second."""
    if not shown:
        yield silent
        return
    from tqdm import tqdm

    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=total, desc=label, delay=1, leave=False, disable=None, bar_format=layout) as bar:
        yield bar.update
