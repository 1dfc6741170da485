"""`monitor`: whether a bleed grows, from hours of frames."""

import logging
import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from eit_oed.errors import EitOedError, InputError
from eit_oed.formats.recordings import writer
from eit_oed.formats.recordings.kept_frames import Followed
from eit_oed.formats.recordings.log import ChangedError
from eit_oed.formats.recordings.recording import Recording
from eit_oed.formats.recordings.timeline import OrderError
from eit_oed.report import sentences
from eit_oed.runs import folder, reports, scoring
from eit_oed.runs.measurements import one_head
from eit_oed.runs.result import Result
from eit_oed.runs.run import Overrides, PathLike, Run, execute
from eit_oed.runs.stay.frame_loop import NO_FRAMES, StayLog
from eit_oed.runs.stay.frames import Frames, Moment, baseline_apart, baseline_within, paths_of
from eit_oed.runs.stay.watch import Watch
from eit_oed.runtime.journal import Record
from eit_oed.runtime.parallel import Comm, on_root
from eit_oed.study.experiment import Experiment
from eit_oed.study.loading import Source
from eit_oed.study.schema import Study

logger = logging.getLogger(__name__)

_WHEN_IDLE, _HEARTBEAT, _WHEN_BUSY = 1.0, 10.0, 20.0
"""Seconds from one saving to the next: with news, without any, and while frames are waiting."""
_LEAST_PATIENCE = 15.0

type _Split = Callable[..., tuple[Recording, Recording]]


def monitor(
    study: Source,
    out: PathLike | None = None,
    *,
    data: PathLike | Sequence[PathLike],
    baseline_until: str | float | None = None,
    baseline_from: str | float | None = None,
    baseline: PathLike | None = None,
    follow: bool = False,
    overrides: Overrides = None,
    force: bool = False,
    comm: Comm | None = None,
) -> Result:
    """Follow a recording with times, and tell whether the study's first bleed grows.

    Args:
        study: A study's file, or its content.
        out: The folder for result.json, course.csv and report.html, or None to write nothing.
        data: A table with a column `time`, a folder of such tables or of Sciospec's frames, or a
            list of these, which are the parts of one recording. It may have any size.
        baseline_until: The frames before this time are the baseline. It is seconds from the first
            frame, a text such as "60 min", or an ISO date and time.
        baseline_from: Where that baseline begins, as after a second CT. Earlier frames are skipped.
        baseline: A file of baseline frames, in the place of `baseline_until`.
        follow: Whether to wait for further frames, and to keep those files current, until stopped.
        overrides: Values for some of the study's keys, as in `{"noise.std": "4 uV"}`.
        force: Whether to overwrite another run in `out`.
        comm: The MPI communicator. The default is all ranks.

    Returns:
        The result, with `status`, `alarm` and `course`. Times are in s, and volumes in m³.

    Raises:
        InputError: If the study or the recording cannot be used.
        StoppedError: If a signal stopped it. The same call goes on where it was.

    Examples:
        >>> study = "examples/alarm.toml"
        >>> few = {"electrodes.count": 16, "mesh.resolution": "coarse"}
        >>> _ = eit_oed.simulate(study, "runs/stay", overrides=few | {"stay.growth": "20 mL"})
        >>> data = "runs/stay/stay.csv"
        >>> result = eit_oed.monitor(study, data=data, baseline_until="60 min", overrides=few)
        >>> print(result["status"], f"after {result['alarm']['time'] / 3600:.0f} h")
        alarm after 3 h
    """
    until = Moment.parse("--baseline-until", baseline_until)
    since = Moment.parse("--baseline-from", baseline_from)
    split: _Split
    if until is not None and baseline is None:
        split = partial(baseline_within, since=since, until=until)
    elif baseline is not None and until is None and since is None:
        split = partial(baseline_apart, path=Path(baseline))
    else:
        raise InputError(
            'The monitor needs one baseline. Give --baseline-until "60 min", or --baseline FILE.'
        )
    if follow and out is None:
        raise InputError("follow never returns a result, so it needs a folder. Give out.")
    paths = paths_of(data)
    options = {key: str(path.absolute()) for key, path in paths.items()} | {
        "baseline_until": until and until.seconds,
        "baseline_from": since and since.seconds,
    }

    def prepare(loaded: Study, ranks: Comm) -> _Session:
        experiment = one_head(loaded, ranks, data=True)
        kept = None if out is None else _kept(Path(out), force=force)
        kept = kept if kept and (follow or kept.exists) else None
        frames = Frames(experiment.setup, *paths.values(), follow=follow, kept=kept)
        session = _Session(experiment, frames, kept, split, baseline, follow=follow)
        if not follow:  # else the page must tell that the baseline is awaited
            session.begin()
        return session

    return execute(
        "monitor",
        study,
        out,
        prepare,
        lambda run, session: session.work(run),
        overrides=overrides,
        force=force,
        comm=comm,
        data={**paths, "baseline": baseline},
        options=options,
        growing=paths,
    )


def _kept(out: Path, *, force: bool) -> Followed:
    """Return the frames of a folder. They are this run's, unless it is about to be cleared."""
    claimed = (out / "checkpoint/run.json").exists() or (out / "result.json").exists()
    return Followed(out, resume=claimed and not force)


class _Session:
    """One run over a recording. All ranks prepare the model, and rank 0 follows the frames.

    The checkpoint holds only which frames were followed. To go on, they are followed again: from
    the run's own copy if it has `kept` one, and else from the recording.
    """

    def __init__(
        self,
        experiment: Experiment,
        frames: Frames,
        kept: Followed | None,
        split: _Split,
        baseline: PathLike | None,
        *,
        follow: bool,
    ) -> None:
        self._experiment, self._frames, self._kept = experiment, frames, kept
        self._split, self._follow, self._source = split, follow, str(baseline or frames.name)
        self._log: StayLog | None = None
        self._done = self._shown = 0
        self._digest, self._saved, self._arrived = "", -float("inf"), time.time()
        self._earlier: Record | None = None
        """What an earlier run had followed. Its page stays until those frames have come again."""
        self._headline, self._backlog, self._drawn = "", True, dict[str, Any]()
        self._written, self._published = 0.0, (0, "", 0)

    def begin(self) -> None:
        """Read the baseline, and prepare the model for it."""
        experiment, frames = self._experiment, self._frames
        baseline, self._first, frames.start = on_root(
            experiment.comm, lambda: (*self._split(experiment.setup, frames), frames.start)
        )
        assert baseline.times is not None
        self._baseline = [float(t) - frames.start for t in baseline.times[[0, -1]]]
        self._log = StayLog(Watch(experiment, self._source, baseline), frames.start)

    def work(self, run: Run) -> Result:
        """Follow the frames to their end, or until stopped."""
        self._frames.idle = partial(self._save, run, idle=True)
        self._earlier = run.journal.records.get("monitor") or on_root(run.comm, lambda: _ended(run))
        try:
            if self._log is None:
                self.begin()
            with run.timed("frames"):
                return on_root(run.comm, lambda: self._followed(run))
        except EitOedError as error:
            if run.comm.rank == 0 and (self._done or self._follow):
                # A course on wrong times is not shown, but an alarm is never taken away.
                alarmed = self._log is not None and self._log.has_alarmed
                self._done *= alarmed or not isinstance(error, OrderError)
                self._save(run, ended=str(error))
            if isinstance(error, ChangedError):
                raise self._changed(run, f"{error} ") from None
            raise

    def _followed(self, run: Run) -> Result:
        frames, log = self._frames, self._log
        assert log is not None
        self._saved = self._saved if self._follow else time.monotonic()
        for frame in chain([self._first], frames):
            log.add_frame(frame)
            self._done, self._digest = frames.count, frames.digest
            self._arrived = self._arrival()
            if self._earlier is not None and frames.count >= self._earlier["frames"]:
                self._catch_up(run)
            self._save(run)
        self._catch_up(run)
        result = self._result(run)
        for warning in self._remarks():
            logger.warning("%s", warning)
        if run.out is not None:
            if self._kept is not None:
                self._kept.save()
            writer.write_course(run.out / "course.csv", result["course"], result["alarm_threshold"])
            reports.stay(run, self._experiment, result, [], None, run.out)
        return result

    def _catch_up(self, run: Run) -> None:
        """Check that the frames so far are those that an earlier run had followed."""
        if (earlier := self._earlier) is None:
            return
        frames, finished = self._frames, "alarmed" in earlier
        if frames.count != earlier["frames"] or str(earlier["digest"]) not in ("", frames.digest):
            if earlier.get("alarmed", True):
                raise self._changed(run)
            logger.warning(
                "%s no longer begins with the frames of the result in %s, which is replaced. The "
                "baseline is taken anew.",
                *(frames.name, run.out),
            )
        self._earlier, run.resumed_from = None, None if finished else {"frames": frames.count}

    def _changed(self, run: Run, detail: str = "") -> InputError:
        return InputError(
            f"{self._frames.name} no longer begins with the frames that {run.out} has followed. "
            f"{detail}Choose another --out, or give --force to start again."
        )

    def _arrival(self) -> float:
        """Return when the last frame came. One that was there at first is as old as its file."""
        if self._backlog and self._follow:
            self._written = self._written or self._frames.written
            return min(self._written, time.time())
        return time.time()

    @property
    def _patience(self) -> float:
        """For how many seconds a followed recording may rest, before the monitor is blind."""
        stated = self._experiment.setup.study.monitor.interval
        return max(3 * (self._log.interval if self._log else stated), _LEAST_PATIENCE)

    def _result(self, run: Run, silence: str | None = None) -> Result:
        assert self._log is not None
        if self._follow and time.time() - self._arrived > self._patience:
            silence = silence or NO_FRAMES
        return self._log.result(silence) | {
            "baseline": self._baseline,
            "frames": self._done,
            "frames_sha256": self._digest,
            "electrodes": scoring.electrode_entries(self._experiment),
            "resumed_from": run.resumed_from,
        }

    def _remarks(self) -> list[str]:
        """Return the warnings that change as frames come, and so are logged only at the end."""
        found = self._frames.mishaps.untold()
        if self._log is not None:
            watch = self._log.watch
            found += [*watch.findings.sentences(), *self._log.current_warnings()]
            found += filter(None, [watch.drift_warning()])
        return found

    def _save(self, run: Run, *, idle: bool = False, ended: str | None = None) -> None:
        """Write the checkpoint and, for a followed recording, the page, if it is time to."""
        if idle:
            self._catch_up(run)
        news = self._frames.count > self._shown
        wait = (_WHEN_IDLE if news else _HEARTBEAT) if idle else _WHEN_BUSY
        early = ended is None and time.monotonic() - self._saved < wait
        if run.out is None or early or self._earlier is not None:
            return
        if self._kept is not None:
            self._kept.save()
        result = None
        if self._done:
            if news or ended:
                run.journal.save("monitor", {"frames": self._done, "digest": self._digest})
            if self._follow:
                result = self._result(run)
                state = result["frames"], result["status"], len(run.warnings)
                if state != self._published:
                    self._publish(run, result, run.out)
                self._published = state
            if ended:
                result = self._result(run, "the monitor has stopped")
                self._tell(result)
        elif news:
            self._arrived = self._arrival()
        self._backlog &= not idle
        if self._follow or ended:
            live: dict[str, Any] = {"arrived": self._arrived, "frames": self._frames.count}
            live |= {"ended": ended, "patience": self._patience, "drawn": self._drawn}
            reports.stay(run, self._experiment, result, self._remarks(), live, run.out)
        self._saved, self._shown = time.monotonic(), self._frames.count

    def _publish(self, run: Run, result: Result, out: Path) -> None:
        """Write the result so far."""
        writer.write_course(out / "course.csv", result["course"], result["alarm_threshold"])
        run.publish(result, self._remarks())
        self._tell(result)

    def _tell(self, result: Result) -> None:
        """Tell the terminal of a new state."""
        if (headline := " ".join(sentences.headlines(result))) != self._headline:
            logger.info("%s", headline)
            self._headline = headline


def _ended(run: Run) -> Record | None:
    """Return which frames a run that has ended in this folder had followed, if there is one."""
    if run.out is None or not (run.out / "result.json").exists():
        return None
    result = folder.read_result(run.out)
    return {
        "frames": result["frames"],
        "digest": result.get("frames_sha256", ""),
        "alarmed": bool(result["alarm"] or result["new_bleed"]),
    }
