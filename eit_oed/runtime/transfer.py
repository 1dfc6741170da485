"""Objects that a pool sends to a worker with each of its tasks, and that are slow to set up."""

from typing import Any

_KEPT = 4
_received: dict[str, Any] = {}


def received[T](token: str, fresh: T) -> T:
    """Return the object that came under this token before, with all that it has computed since."""
    _received[token] = known = _received.pop(token, fresh)
    while len(_received) > _KEPT:
        del _received[next(iter(_received))]
    return known
