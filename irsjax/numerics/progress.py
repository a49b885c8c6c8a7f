"""A progress bar on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(
    wanted: bool | None, total: int | None, unit: str, done: int = 0
) -> Iterator[Callable[[int], object]]:
    """Yield a function that adds to the count. None wants a bar in a terminal or a notebook."""
    watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    if not (watched if wanted is None else wanted):
        yield lambda count: None
        return
    from tqdm import tqdm

    # A log file gets few lines.
    interval = 0.2 if watched else 30
    with tqdm(
        total=total, initial=done, unit=f" {unit}", mininterval=interval, maxinterval=10 * interval
    ) as bar:
        yield bar.update
