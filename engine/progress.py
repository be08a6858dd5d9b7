"""The progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Is told of each amount of work that is done.
Progress = Callable[[float], object]


def silent(done: float) -> None:
    """Show no progress."""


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
