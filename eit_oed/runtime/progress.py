"""Progress as log records, which the command line shows as a bar or as plain lines."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

logger = logging.getLogger("eit_oed")


def report(stage: str, done: int, total: int, note: str = "") -> None:
    """Log that `done` of `total` steps of a stage are finished."""
    text = f"{stage} {done}/{total}" + (f": {note}" if note else "")
    logger.info(text, extra={"progress": (stage, done, total, note)})


@contextmanager
def timed(timings: dict[str, float], stage: str) -> Iterator[None]:
    """Add the seconds that the block takes to `timings[stage]`."""
    start = time.perf_counter()
    yield
    timings[stage] = timings.get(stage, 0.0) + time.perf_counter() - start
