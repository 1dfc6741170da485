"""One fit of a patient's head for many stays. It takes most of the time of a short stay."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

from eit_oed.commands import monitor
from eit_oed.monitoring.patterns import Patterns
from eit_oed.runs.stay import watch

_made: dict[Hashable, Any] = {}


@contextmanager
def shared_start(patient: Hashable) -> Iterator[None]:
    """Let `monitor` reuse the mesh, the fit and the patterns of this patient's first stay.

    Reading, screening, learning, events and alarms are each stay's own.
    """

    def once(step: Callable[..., Any]) -> Callable[..., Any]:
        def remembered(*arguments: Any, **options: Any) -> Any:
            if (patient, step) not in _made:
                _made[patient, step] = step(*arguments, **options)
            return _made[patient, step]

        return remembered

    with (
        patch.object(monitor, "one_head", once(vars(monitor)["one_head"])),
        patch.object(watch, "Imaging", once(vars(watch)["Imaging"])),
        patch.object(Patterns, "of", once(Patterns.of)),
    ):
        yield
