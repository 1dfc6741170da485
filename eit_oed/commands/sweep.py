"""`sweep`: one study's scores for several values of its keys."""

import json
import logging
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

from eit_oed import limits
from eit_oed.errors import InputError
from eit_oed.report import sentences
from eit_oed.runs import reports, scoring
from eit_oed.runs.redesign import redesign
from eit_oed.runs.result import Result
from eit_oed.runs.run import Overrides, PathLike, Run, collecting_warnings, execute, world
from eit_oed.runtime.journal import Record
from eit_oed.runtime.parallel import SELF, Comm, on_root, share
from eit_oed.study import instrument, loading, unit_checks
from eit_oed.study.experiment import Experiment
from eit_oed.study.loading import Source
from eit_oed.study.schema import Study

logger = logging.getLogger(__name__)

_KEPT = (
    "sqrt_psi",
    "detectable",
    "information",
    "growth_std",
    "detectable_growth",
    "budget",
    "lesions",
    "electrodes",
    "noise_std",
)
_VALUE = re.compile(r"""(?:"[^"]*"|'[^']*'|[^,])+|(?<=,)(?=,|$)|^(?=,)""")

type _Row = tuple[dict[str, Any], Study]
"""The varied keys' values, and the study with them."""


def sweep(
    study: Source,
    out: PathLike | None = None,
    *,
    vary: Mapping[str, Iterable[Any]] | Sequence[str] | str,
    design: bool = False,
    overrides: Overrides = None,
    force: bool = False,
    comm: Comm | None = None,
) -> Result:
    """Score a study for every combination of some keys' values.

    Args:
        study: The path of a study, or its content as a mapping.
        out: The folder for sweep.csv, result.json, the report and any designs. None writes nothing.
        vary: Lists of values by dotted key, or texts such as "electrodes.count=16,32".
        design: Whether to optimise the layout for each combination.
        overrides: Values by dotted key, which hold for all of them.
        force: Whether to overwrite another run in `out`.
        comm: The MPI ranks that all make this call. The default is all of them.

    Returns:
        The result. Each of its `rows` has the `settings` and `sqrt_psi`, and with a first lesion
        `growth_std` and `detectable_growth` in m³.

    Raises:
        InputError: If the study cannot be used with one of the values.
        StoppedError: If a signal stopped the run. The same call resumes it.

    Examples:
        >>> small = {"electrodes": {"count": 6}, "mesh": {"resolution": "coarse"}}
        >>> for row in eit_oed.sweep(small, vary={"electrodes.count": [6, 12]})["rows"]:
        ...     print(row["settings"], f"{row['sqrt_psi']:.1e}")
        {'electrodes.count': 6} 1.8e-03
        {'electrodes.count': 12} 7.1e-04
    """
    values = _values(vary)
    rows = on_root(world(comm), lambda: _rows(study, overrides, values))
    named = {path: None for _, own in rows for path in own.files.values()}
    return execute(
        "sweep",
        study,
        out,
        partial(_check, rows, design=design),
        partial(_sweep, design=design),
        overrides=loading.merged(overrides or {}, {key: own[0] for key, own in values.items()}),
        force=force,
        comm=comm,
        data={f"varied {k}": path for k, path in enumerate(named, 1)},
        options={"vary": [settings for settings, _ in rows], "design": bool(design)},
    )


def _values(vary: Mapping[str, Iterable[Any]] | Sequence[str] | str) -> dict[str, list[Any]]:
    if isinstance(vary, Mapping):
        if any(
            isinstance(own, str | Mapping) or not isinstance(own, Iterable) for own in vary.values()
        ):
            raise InputError(
                'vary needs a list for each key, as in {"electrodes.count": [16, 32]}.'
            )
        pairs = [(str(key), list(own)) for key, own in vary.items()]
    else:
        pairs = [_parsed(text) for text in ([vary] if isinstance(vary, str) else vary or ())]
    found = {key.lower(): own for key, own in pairs}
    if len(found) < len(pairs):
        raise InputError("--vary names a key twice. Give all of its values at once.")
    if not found or not all(found.values()):
        raise InputError('There is nothing to vary. Write --vary "electrodes.count=16,32".')
    if (count := math.prod(map(len, found.values()))) > limits.SWEEP_ROWS:
        raise InputError(f"--vary gives {count:,} combinations. Keep to {limits.SWEEP_ROWS:,}.")
    return found


def _parsed(text: str) -> tuple[str, list[Any]]:
    """Read KEY=A,B,C. A comma within brackets or quotes belongs to its value."""
    key, _, listed = (part.strip() for part in str(text).partition("="))
    words, depth = list[str](), 0
    for piece in _VALUE.findall(listed):
        words.append(f"{words.pop()},{piece}" if depth > 0 else piece)
        bare = re.sub(r""""[^"]*"|'[^']*'""", "", piece)
        depth += sum(map(bare.count, "[{")) - sum(map(bare.count, "]}"))
    if not key or not words or depth or not all(word.strip() for word in words):
        raise InputError(f'--vary {text} is not understood. Write it as "electrodes.count=16,32".')
    return key, [loading.parse_overrides([f"{key}={word}"], "--vary")[key] for word in words]


def _rows(source: Source, overrides: Overrides, values: dict[str, list[Any]]) -> list[_Row]:
    rows = []
    for chosen in product(*values.values()):
        given = dict(zip(values, chosen, strict=True))
        study = loading.load(source, loading.merged(overrides or {}, given))
        rows.append(({key: _shown(study, key, value) for key, value in given.items()}, study))
    return rows


def _shown(study: Study, key: str, given: Any) -> Any:
    """Return a setting for the result: an amount in SI units, and all else as it was given."""
    own: Any = study
    for part in key.split("."):
        own = getattr(own, part, None)
    numbers = own if isinstance(own, list) else [own]
    if numbers and all(isinstance(number, int | float) for number in numbers):
        return numbers[0] if len(numbers) == 1 else numbers
    return json.loads(
        json.dumps(given, default=lambda own: own.tolist() if hasattr(own, "tolist") else str(own))
    )


def _check(rows: list[_Row], _study: Study, comm: Comm, *, design: bool) -> list[_Row]:
    """Set up every row, so that one which cannot work is refused before any is scored."""

    def refusal(row: _Row) -> str | None:
        try:
            Experiment.of(row[1], SELF, designing=design)
        except InputError as error:
            return f"With {sentences.settings({'settings': row[0]})}: {error}"
        return None

    if refused := next(filter(None, share(comm, refusal, rows)), None):
        raise InputError(refused)
    return rows


def _sweep(run: Run, rows: list[_Row], *, design: bool) -> Result:
    def scored(index: int) -> Record:
        settings, study = rows[index]
        with collecting_warnings() as warnings:
            found = _score(run, study, f"row-{index + 1}", design=design)
        row = {"settings": settings} | {key: found[key] for key in _KEPT if key in found}
        frequency = study.currents.frequency
        amplitude = max(sum(map(abs, own)) for own in found["currents"]) / 2
        row["safe"] = amplitude <= unit_checks.safe_current(frequency) if frequency else None
        return {"row": json.dumps(row | {"warnings": warnings})}

    with run.timed("rows"):
        records = run.journal.steps("rows", scored, len(rows))
    found = [json.loads(str(record["row"])) for record in records]
    for warning in dict.fromkeys(warning for row in found for warning in row["warnings"]):
        if warning not in run.warnings:
            logger.warning("%s", warning)
    if len({row["noise_std"] for row in found}) > 1 and not all(own.noise.std for _, own in rows):
        logger.warning(
            "The noise is a part of the readings' range, so it differs between the rows, and grows "
            "with the current. To compare instruments, give noise.std in volts."
        )
    result: Result = {"rows": found}
    run.write(partial(reports.plan, run, result))
    return result


def _score(run: Run, study: Study, name: str, *, design: bool) -> Mapping[str, Any]:
    """Score one row on this rank alone. A design goes into a folder of that name."""
    if not design:
        instrument.check_chosen(study)
        experiment = Experiment.of(study, SELF)
        return scoring.describe(experiment, experiment.evaluations)
    robustness = study.robustness.model_copy(update={"draws": 0})
    study = study.model_copy(update={"robustness": robustness})
    journal = replace(run.journal.within(name), comm=SELF)
    alone = replace(run, study=study, comm=SELF, out=None, journal=journal, timings={})
    found = redesign(alone, journal, Experiment.of(study, SELF, designing=True))
    if run.out is not None:
        scoring.write_positions(found.experiment, run.out / name)
        scoring.write_protocol(found.experiment, run.out / name)
    return found.result
