"""The caller's side of the gmsh process."""

import atexit
import io
import os
import signal
import subprocess
import sys
from contextlib import suppress
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from eit_oed.arrays import Floats, Ints
from eit_oed.errors import ComputationError, MeshingError

if TYPE_CHECKING:  # the worker loads this module too, and should start quickly
    from eit_oed.meshing.surfaces import Boundary

_SERVE = "import sys; sys.path[:] = sys.argv[1:]; from eit_oed.meshing.worker import serve; serve()"
COMMAND = [sys.executable, "-c", _SERVE, *sys.path]
SECONDS = 30
"""gmsh counts as hung after so many CPU seconds, plus one for each 500 given nodes."""
_JOBS_PER_PROCESS = 200
"""gmsh's memory creeps up with each mesh, so its process is replaced now and then."""


def send(stream: IO[bytes], **arrays: Any) -> None:
    """Write named arrays to a pipe."""
    message = io.BytesIO()
    np.savez(message, allow_pickle=False, **arrays)
    stream.write(message.tell().to_bytes(8) + message.getvalue())
    stream.flush()


def receive(stream: IO[bytes]) -> dict[str, Any] | None:
    """Read named arrays from a pipe, or None if it closed first."""
    length = int.from_bytes(stream.read(8))
    message = stream.read(length)
    return dict(np.load(io.BytesIO(message))) if 0 < length == len(message) else None


class _Gmsh:
    """A worker that starts on first use, and again after it has died."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._jobs = 0

    def start(self) -> "subprocess.Popen[bytes]":
        dead = self._process is None or self._process.poll() is not None
        if dead or self._jobs >= _JOBS_PER_PROCESS:
            self.close()
            pipe = subprocess.PIPE
            self._process = subprocess.Popen(
                COMMAND, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, start_new_session=True
            )
        assert self._process
        return self._process

    def ask(self, **job: Any) -> dict[str, Any]:
        process = self.start()
        assert process.stdin
        assert process.stdout
        self._jobs += 1
        answer = None
        try:
            with suppress(BrokenPipeError):
                send(process.stdin, **job)
            answer = receive(process.stdout)
        finally:
            status = self.close() if answer is None else 0
        if answer is None:
            hung = -status in (signal.SIGPROF, signal.SIGALRM)
            raise MeshingError("gmsh hung" if hung else f"gmsh crashed with status {status}")
        return answer

    def disown(self) -> None:
        """Leave the worker to the process that this one was forked from."""
        self._inherited, self._process = self._process, None

    def close(self) -> int:
        process, self._process, self._jobs = self._process, None, 0
        if process is None:
            return 0
        with suppress(BrokenPipeError), process:
            process.kill()
        return process.wait()


_gmsh = _Gmsh()
start = _gmsh.start
close = atexit.register(_gmsh.close)
os.register_at_fork(after_in_child=_gmsh.disown)


def fill(boundary: "Boundary", size: float, algorithm: int, seed: int) -> tuple[Floats, Ints]:
    """Run `worker.fill` in the gmsh process."""
    seconds = SECONDS + len(boundary.nodes) // 500
    answer = _gmsh.ask(**vars(boundary), size=size, algorithm=algorithm, seed=seed, seconds=seconds)
    if "missing" in answer:
        close()
        raise ComputationError(
            f"gmsh cannot be loaded: {answer['missing']}. Run `eit-oed doctor` for the remedy."
        )
    if "error" in answer:
        raise MeshingError(f"gmsh failed: {answer['error']}")
    return answer["nodes"], answer["cells"]
