"""A progress bar that appears only when asked for, on a terminal, and once the work proves long."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    wanted: bool, label: str, total: int | None, done: int = 0
) -> Iterator[Callable[[int], object]]:
    """Yields the function that advances the bar."""
    if not (wanted and (sys.stderr.isatty() or "ipykernel" in sys.modules)):
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total, initial=done, delay=0.3, leave=False) as bar:
        yield bar.update
