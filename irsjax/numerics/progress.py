"""A progress bar on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator


def _watched() -> bool:
    """Whether this is a terminal or a notebook."""
    return (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules


@contextlib.contextmanager
def progress_bar(
    wanted: bool | None, total: int | None, unit: str, done: int = 0, doing: str | None = None
) -> Iterator[Callable[[int], object]]:
    """Yield a function that adds to the count. None wants a bar in a terminal or a notebook."""
    if not (_watched() if wanted is None else wanted):
        yield lambda count: None
        return
    from tqdm import tqdm

    # A log file gets few lines.
    interval = 0.2 if _watched() else 30
    options = {"mininterval": interval, "maxinterval": 10 * interval, "desc": doing}
    with tqdm(total=total, initial=done, unit=f" {unit}", **options) as bar:
        yield bar.update


@contextlib.contextmanager
def working(wanted: bool | None, doing: str) -> Iterator[None]:
    """Say what a step with nothing to count is doing, and at its end how long it took."""
    if not (_watched() if wanted is None else wanted):
        yield
        return
    from tqdm import tqdm

    with tqdm(desc=doing, bar_format="{desc}: {elapsed}"):
        yield
