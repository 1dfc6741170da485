"""A first bleed's growth, against the exact signal of a conducting ball."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from support import small_problem

import eit_oed
from eit_oed.geometry.tissues import CSF
from eit_oed.models import growth
from eit_oed.models.first_lesion import FirstLesion
from eit_oed.models.tissue_changes import Change

CENTRE, VOLUME = np.array([0.015, -0.01, 0.02]), 20e-6


@pytest.fixture(scope="module")
def forward():
    study = {"head": {"model": "sphere"}, "electrodes": {"count": 8}}
    return eit_oed.Model(study)._experiment.forwards[0]


@pytest.mark.parametrize("ratio", [1.5, 3.0, 4.0])
def test_a_balls_growth_has_the_signal_of_its_polarisability(forward, ratio):
    """A ball acts on the healthy head's fields as 3σ(r − 1)/(r + 2) for each m³ (Maxwell)."""
    conductor, brain = forward.conductor, forward.conductor.brain
    sigma = conductor.conductivity
    healthy = conductor.mean_brain_conductivity(sigma)
    ball = FirstLesion.ball(CENTRE, VOLUME, ratio * healthy, None)
    larger, smaller = (
        FirstLesion.ball(CENTRE, part * VOLUME, ratio * healthy, None).parts(brain)
        for part in (1.3, 0.7)
    )
    shell = brain.at_nodes(brain.volumes * (larger - smaller))
    density = (shell / shell.sum() / np.maximum(brain.tissue_volumes, 1e-15))[:, None]
    polarisability = sparse.csr_array(3 * healthy * (ratio - 1) / (ratio + 2) * density)
    exact = forward.healthy.by_changes([Change("ball", "brain", polarisability)], sigma)["ball"]

    bled = replace(conductor, lesion=ball)
    blood = Change("blood", "brain", growth.patterns(bled, ball, sigma).blood)
    found = forward.solve(bled.medium(forward.mesh)).by_changes([blood], sigma)["blood"][:, :1]
    assert np.linalg.norm(found - exact) < 0.06 * np.linalg.norm(exact)


def test_csf_gives_up_half_of_the_new_volume_on_average_and_so_conducts_less():
    conductor = small_problem(whole=True).conductor
    brain, sigma = conductor.brain, conductor.conductivity
    change = growth.displaced_csf(conductor, CENTRE, 0.017, sigma)
    volumes = brain.at_nodes(brain.volumes * brain.mixture.fractions[:, CSF])
    shares = sigma[CSF] * volumes @ change / (conductor.mean_brain_conductivity(sigma) - sigma[CSF])
    assert shares[0] == pytest.approx(1 / 2)
    assert shares[1:] @ shares[1:] == pytest.approx(1 / 12)  # of a share that is uniform
