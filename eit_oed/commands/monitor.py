"""`Monitor`: following a recording as it runs, with a linear image and lesion fit of each frame."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from eit_oed.arrays import Floats
from eit_oed.bayes.posterior import Posterior
from eit_oed.imaging.difference import Imaging
from eit_oed.runs.imaging import check_calibration, lesion_entry
from eit_oed.study import arguments, data, lesions
from eit_oed.study.experiment import Experiment


class Frame(NamedTuple):
    """What one frame shows against the baseline."""

    image: Floats
    """The change of conductivity at `brain_nodes`: the mean (3.3) under the study's prior."""
    lesion: dict[str, Any] | None
    """As in the result of `reconstruct`, but from the linear model. None if there is none."""


class Monitor:
    """A baseline, made ready by `Model.monitor`. Calling it with a frame solves nothing."""

    def __init__(self, experiment: Experiment, baseline: ArrayLike) -> None:
        self._count = len(experiment.design.protocol.rows()[0])
        given = arguments.numbers("baseline", baseline, None)
        shape = (*(max(length, 1) for length in given.shape[:-1][:1]), self._count)
        frames = np.atleast_2d(arguments.numbers("baseline", given, shape))
        self._baseline, self._head = frames.mean(axis=0), experiment.body.head
        self._measured = measured = data.with_noise(
            experiment, [self._baseline[None], frames], "baseline"
        )
        data.check(measured, "baseline", self._baseline)
        self._assumed = lesions.assumptions(experiment.setup)
        self._imaging = imaging = Imaging(experiment.forwards[0], measured.data, self._assumed)
        check_calibration(imaging)
        self._finder, prior = imaging.finder, experiment.setup.priors[0]
        jacobian = prior.on_unknowns(imaging.jacobian)
        self._gain = Posterior(prior, jacobian, jacobian[:, :0]).mean(np.eye(len(jacobian)))
        self._threads = ThreadpoolController()

    def __call__(self, volts: ArrayLike) -> Frame:
        """Image one frame (readings,)."""
        observation = self._imaging.observation
        frame = arguments.numbers("volts", volts, (self._count,))
        data.check_scale(self._measured, "volts", frame)
        difference = frame - self._baseline
        with self._threads.limit(limits=1):
            change = observation.cleaner @ observation.whitening(difference)
            found = self._finder.fit(change, size_error=self._imaging.calibration.size_error)
            return Frame(
                self._gain @ change,
                lesion_entry(self._head, found, self._assumed) if found else None,
            )
