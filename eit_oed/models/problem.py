"""A design problem: a head, a prior, an error model and a criterion."""

from dataclasses import dataclass, field

from scipy.sparse.linalg import LinearOperator

from eit_oed.arrays import Floats
from eit_oed.bayes.criteria import AOptimality, Criterion
from eit_oed.bayes.error_model import Nuisance
from eit_oed.bayes.noise import Noise
from eit_oed.bayes.priors import Prior
from eit_oed.bayes.protocol import Protocol
from eit_oed.models.conductor import VolumeConductor
from eit_oed.models.growth import GrowthPatterns
from eit_oed.models.lesions import Probes


@dataclass(frozen=True, eq=False)
class Problem:
    """A design problem on one head."""

    conductor: VolumeConductor
    prior: Prior
    noise: Noise
    criterion: Criterion = field(default_factory=AOptimality)
    nuisance: Nuisance = field(default_factory=Nuisance)
    probes: Probes | None = None
    """Where the least detectable bleed is computed, if anywhere."""
    growth: GrowthPatterns | None = None
    """How the first lesion may grow, if there is one."""

    @property
    def by_reading(self) -> bool:
        """Whether readings have errors of their own, so that none can be merged with another."""
        return bool(self.noise.proportion or self.nuisance.gain)

    @property
    def sources(self) -> set[str]:
        """The sources of nuisance whose Jacobians are needed."""
        detects = self.probes is not None or self.growth is not None
        detects |= "drift" in self.criterion.uses
        names = set(self.nuisance.between_recordings if detects else self.nuisance.stated)
        return names | {"scale"} if self.by_reading else names

    def readout(self, protocol: Protocol) -> tuple[Floats, LinearOperator]:
        """Return the protocol's `readout`, with a row for each reading if that is needed."""
        return (protocol.written_out if self.by_reading else protocol).readout
