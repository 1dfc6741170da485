"""The process in which gmsh runs.

It reads closed surfaces from standard input and answers with tetrahedra. Running apart, gmsh
can crash or hang without taking a search down, and shares no state with the caller's own gmsh.
"""

import os
import signal
import sys
from typing import Any

import numpy as np

from eit_oed.arrays import Floats, Ints
from eit_oed.meshing.process import receive, send

_TRIANGLE, _TETRAHEDRON, _POINT = 2, 4, 15
_IDLE = 100
"""A deadlock uses no CPU time, and ends after so many times the limit on that."""
_OPTIONS = {
    "General.Terminal": 0,
    "General.NumThreads": 1,
    "Mesh.MaxNumThreads3D": 1,
    "Mesh.Renumber": 0,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.OptimizeThreshold": 0.15,
}


def fill(
    gmsh: Any, nodes: Floats, triangles: Ints, hole: int, size: float, algorithm: int, seed: int
) -> tuple[Floats, Ints]:
    """Fill a closed surface with tetrahedra. Nodes that no triangle uses are embedded.

    The first `hole` triangles are a closed surface of their own, inside the other.
    Returns the nodes, with the given ones first and in order, and the cells.
    """
    gmsh.clear()
    options = {"Mesh.MeshSizeMax": size, "Mesh.Algorithm3D": algorithm, "Mesh.RandomSeed": seed}
    for name, value in (_OPTIONS | options).items():
        gmsh.option.setNumber(name, value)
    model, mesh = gmsh.model, gmsh.model.mesh
    on_surface = int(triangles.max()) + 1
    loops = []
    for part in (triangles[hole:], triangles[:hole])[: 2 if hole else 1]:
        surface, used = model.addDiscreteEntity(2), np.arange(part.min(), part.max() + 1)
        mesh.addNodes(2, surface, used + 1, nodes[used].ravel())
        mesh.addElementsByType(surface, _TRIANGLE, [], part.ravel() + 1)
        loops.append(model.geo.addSurfaceLoop([surface]))
    volume = model.geo.addVolume(loops)
    model.geo.synchronize()
    if len(nodes) > on_surface:
        cloud, tags = model.addDiscreteEntity(0), np.arange(on_surface, len(nodes)) + 1
        mesh.addNodes(0, cloud, tags, nodes[on_surface:].ravel())
        mesh.addElementsByType(cloud, _POINT, [], tags)
        mesh.embed(0, [cloud], 3, volume)
    mesh.generate(3)
    tags, coordinates, _ = mesh.getNodes()
    order = np.argsort(tags)
    cells = np.searchsorted(tags[order], mesh.getElementsByType(_TETRAHEDRON)[1])
    return coordinates.reshape(-1, 3)[order], cells.reshape(-1, 4)


def serve() -> None:
    """Answer requests until standard input closes."""
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(stop, signal.SIG_IGN)  # the caller decides when to stop
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever gmsh prints must not get into the answers
    try:
        import gmsh

        gmsh.initialize(readConfigFiles=False, interruptible=False)
    except Exception as error:  # without its library, gmsh imports, and then lacks every symbol
        receive(sys.stdin.buffer)
        send(answers, missing=str(error))
        return
    while (job := receive(sys.stdin.buffer)) is not None:
        # These end a hang, even if the caller was killed. A loaded machine uses no CPU time.
        signal.setitimer(signal.ITIMER_PROF, float(job["seconds"]))
        signal.alarm(_IDLE * int(job["seconds"]))
        try:
            settings = int(job["hole"]), float(job["size"]), int(job["algorithm"]), int(job["seed"])
            nodes, cells = fill(gmsh, job["nodes"], job["triangles"], *settings)
            send(answers, nodes=nodes, cells=cells)
        except Exception as error:  # gmsh raises nothing more specific
            send(answers, error=str(error))
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.alarm(0)
