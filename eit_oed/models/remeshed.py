"""The criterion on the complete electrode model, with a new mesh for each layout."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from scipy import sparse

from eit_oed import symmetric
from eit_oed.arrays import Floats
from eit_oed.bayes.criteria import WhitenedModel
from eit_oed.bayes.design import Design, Score
from eit_oed.bayes.error_model import Jacobians
from eit_oed.errors import MeshingError
from eit_oed.fem.cem import CompleteElectrodeModel, Electrodes, electrode_model
from eit_oed.fem.domain import Domain
from eit_oed.fem.jacobians import adjoint_gradient
from eit_oed.geometry import discs
from eit_oed.meshing.layers import HeadMesh, mesh_head
from eit_oed.meshing.node_placement import Footprint
from eit_oed.models.conductor import VolumeConductor
from eit_oed.models.contact_drift import ContactDrift
from eit_oed.models.problem import LinearisedModel, Problem
from eit_oed.models.tissue_changes import Change, TissueChanges, of_drift, of_growth
from eit_oed.runtime.parallel import Comm, on_root, share

_KEPT = 4
_meshes: dict[tuple[VolumeConductor, bytes], HeadMesh] = {}
"""The last few, since a search returns to the layouts that it has just accepted."""


@dataclass(frozen=True, eq=False)
class Evaluation:
    """All that one remeshed solve tells about a design."""

    score: Score
    whitened: WhitenedModel
    resistance: Floats
    mesh: HeadMesh


def mesh_for(conductor: VolumeConductor, points: Floats, comm: Comm) -> HeadMesh:
    """Mesh a layout on rank 0, and hand the mesh to all."""
    key = conductor, points.tobytes()
    return on_root(comm, lambda: _meshes.get(key) or _mesh(conductor, points))


def mesh_ahead(conductor: VolumeConductor, layouts: Sequence[Floats], comm: Comm) -> None:
    """Let each rank mesh some of the layouts that are soon to be solved by all."""

    def attempt(points: Floats) -> HeadMesh | None:
        with suppress(MeshingError):  # which is met again when the layout's turn comes
            return _mesh(conductor, points)
        return None

    for points, mesh in zip(layouts, share(comm, attempt, layouts[:_KEPT]), strict=False):
        if mesh is not None:
            _keep(conductor, points, mesh)


def _mesh(conductor: VolumeConductor, points: Floats) -> HeadMesh:
    pads = Footprint(points, conductor.radius, conductor.gap)
    mesh = mesh_head(conductor.head, conductor.brain, pads, conductor.resolution)
    return _keep(conductor, points, mesh)


def _keep(conductor: VolumeConductor, points: Floats, mesh: HeadMesh) -> HeadMesh:
    _meshes[conductor, points.tobytes()] = mesh
    while len(_meshes) > _KEPT:
        del _meshes[next(iter(_meshes))]
    return mesh


def electrodes(conductor: VolumeConductor, design: Design) -> Electrodes:
    """Return the contacts of a design."""
    return Electrodes(discs.poses(conductor.head, design.points), design.contacts, conductor.radius)


@contextmanager
def background(
    conductor: VolumeConductor, design: Design, comm: Comm, mesh: HeadMesh | None = None
) -> Iterator[CompleteElectrodeModel]:
    """Set up the model of the healthy head, on the layout's own mesh unless one is given."""
    mesh = mesh or mesh_for(conductor, design.points, comm)
    domain = Domain(mesh, conductor.resolution.degree, comm)
    medium = conductor.medium(mesh)
    with electrode_model(domain, medium, electrodes(conductor, design), conductor.solver) as cem:
        yield cem


def evaluate(
    problem: Problem, design: Design, comm: Comm, *, gradient: bool, mesh: HeadMesh | None = None
) -> Evaluation:
    """Score a design. The gradient costs one adjoint solve for each current pattern."""
    with background(problem.conductor, design, comm, mesh) as cem:
        return evaluate_on(cem, problem, design, gradient=gradient)


def evaluate_on(
    cem: CompleteElectrodeModel, problem: Problem, design: Design, *, gradient: bool
) -> Evaluation:
    """Score a design on its `background`, which is set up already."""
    conductor, basis = problem.conductor, problem.readout(design.protocol)[0]
    fields = cem.drive(basis)
    count, sources = len(conductor.brain.nodes), problem.sources
    modes = problem.prior.modes
    unknowns = sparse.eye_array(count, format="csr") if modes is None else modes
    changes = [Change("signal", "brain", unknowns)]
    if problem.probes is not None:
        changes.append(Change("probes", "brain", sparse.csr_array(problem.probes.changes)))
    changes += of_growth(problem.growth)
    changes += of_drift(conductor.head, sources, problem.nuisance.length)
    tissues = TissueChanges(conductor, conductor.conductivity, cem, fields, changes)
    contacts = ContactDrift(conductor.head, design.points, cem, fields, sources)
    jacobians = tissues.blocks | contacts.blocks
    jacobians["scale"] = symmetric.pack(basis.T @ cem.resistance @ basis)[:, None]

    def pull(by: Jacobians) -> Floats:
        first, *others = tissues.loads(by) + contacts.loads(by)
        through_fields = adjoint_gradient(cem, fields, sum(others, start=first), contacts.motions)
        return through_fields + contacts.direct_gradient(by)

    linearised = LinearisedModel(problem, design.protocol, jacobians)
    score = linearised.completed(linearised.score(pull if gradient else None))
    return Evaluation(score, linearised.whitened, cem.resistance, cem.domain.mesh)
