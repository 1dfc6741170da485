"""Checkpoints, as a record of finished steps.

Every search is deterministic. To resume one, it is run again from the start, and each step that
is in the record is looked up instead of computed. No algorithm saves a state of its own.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from eit_oed.runtime import cores, progress, stop
from eit_oed.runtime.parallel import Comm, on_root, share

type Record = dict[str, Any]
"""Named arrays and numbers."""


@dataclass(frozen=True)
class Journal:
    """Runs steps that are not on record yet. All ranks make the same calls."""

    comm: Comm
    records: dict[str, Record] = field(default_factory=dict)
    save: Callable[[str, Record], None] = lambda _key, _record: None
    prefix: str = ""

    def within(self, name: str) -> "Journal":
        """Return a view whose keys cannot meet those of other parts of the run."""
        return replace(self, prefix=f"{self.prefix}{name}.")

    def has(self, name: str) -> bool:
        """Tell whether a step is on record."""
        return self.prefix + name in self.records

    def step(self, name: str, task: Callable[[], Record]) -> Record:
        """Return the result of a task that all ranks work on together."""
        key = self.prefix + name
        if key not in self.records:
            stop.check(self.comm)
            record = task()
            on_root(self.comm, lambda: self.save(key, record))
            self.records[key] = record
        return self.records[key]

    def side_by_side(
        self, tasks: Mapping[str, Callable[[], Record]], chore: Callable[[], None] | None = None
    ) -> None:
        """Put several steps of a lone rank on record, on all its cores. It does a `chore` first."""
        missing = [name for name in tasks if not self.has(name)]
        jobs: list[Callable[[], Any]] = [partial(self.step, name, tasks[name]) for name in missing]
        if chore is not None:
            jobs.insert(0, chore)
        found = cores.parallel_map(lambda job: job(), jobs)[len(jobs) - len(missing) :]
        self.records.update({self.prefix + name: r for name, r in zip(missing, found, strict=True)})

    def steps(self, stage: str, task: Callable[[int], Record], count: int) -> list[Record]:
        """Return `task(0)` to `task(count − 1)`. Each runs on one rank, which saves it at once."""
        keys = [f"{self.prefix}{stage.replace(' ', '-')}-{i}" for i in range(count)]
        missing = [i for i, key in enumerate(keys) if key not in self.records]

        def run(i: int) -> Record:
            stop.check()
            record = task(i)
            self.save(keys[i], record)
            if i + 1 < count:
                progress.report(stage, i + 1, count)
            return record

        for i, record in zip(missing, share(self.comm, run, missing), strict=True):
            self.records[keys[i]] = record
        if missing:
            progress.report(stage, count, count)
        return [self.records[key] for key in keys]
