"""How drifting contacts, sliding electrodes and a changing scalp show in the data."""

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.fem import forms
from eit_oed.fem.cem import Cem, Pairs
from eit_oed.fem.jacobians import (
    ContactJacobian,
    TissueJacobian,
)
from eit_oed.geometry import discs
from eit_oed.geometry.tissues import SCALP
from eit_oed.models.problem import Body, Nuisance


class NuisanceJacobian:
    """The Jacobian by the nuisance parameters, each in units of its standard deviation."""

    def __init__(
        self, body: Body, sizes: Nuisance, points: Floats, cem: Cem, fields: Pairs
    ) -> None:
        self._sizes, self._head, self._points = sizes, body.head, points
        self._cem, self._fields = cem, fields
        self.motions = discs.motions(self._head, points)
        self._parts: list[tuple[float, ContactJacobian | TissueJacobian]] = []
        if sizes.contact:
            self._parts.append((sizes.contact, ContactJacobian(cem, fields, forms.contact)))
        if sizes.shift:
            self._parts += [
                (sizes.shift, ContactJacobian(cem, fields, forms.moving_contact, motion=h))
                for h in discs.unit_motions(self._head, points)
            ]
        if sizes.scalp:
            mesh = cem.domain.mesh
            changes = sizes.scalp_changes(mesh.centres)
            changes = changes.T[:, :, None] * cem.medium.sigma
            scalp = TissueJacobian(cem, fields, cem.domain.in_layer(SCALP), changes)
            self._parts.append((1.0, scalp))
        count = len(points)
        blocks = [size * part.matrix() for size, part in self._parts]
        self.matrix = np.hstack([np.empty((count * (count - 1) // 2, 0)), *blocks])
        self._ends = np.cumsum([block.shape[1] for block in blocks], dtype=int)

    def loads(self, cotangent: Floats) -> list[Pairs]:
        """Return the adjoint loads, which carry the dependence on the fields."""
        blocks = np.hsplit(cotangent, self._ends)
        return [part.load(size * z) for (size, part), z in zip(self._parts, blocks, strict=False)]

    def direct_gradient(self, cotangent: Floats) -> Floats:
        """Return the part of the gradient that comes from ζ itself, in the Jacobians by ζ."""
        blocks = iter(np.hsplit(cotangent, self._ends))
        gradient = np.zeros_like(self._points)

        def work(z: Floats, form: forms.Form, **motions: Floats) -> Floats:
            change = ContactJacobian(self._cem, self._fields, form, **motions).matrix()
            return np.sum(z * change, axis=0)

        if self._sizes.contact:
            z = self._sizes.contact * next(blocks)
            for axis, motion in enumerate(self.motions):
                gradient[:, axis] += work(z, forms.moving_contact, motion=motion)
        if self._sizes.shift:
            head, like = self._head, discs.frames(self._head, self._points)
            turns = discs.chart_derivative(
                lambda s: discs.unit_motions(head, s, like), self._points
            )
            for k, shift in enumerate(discs.unit_motions(head, self._points)):
                z = self._sizes.shift * next(blocks)
                for axis, motion in enumerate(self.motions):
                    gradient[:, axis] += work(
                        z, forms.twice_moving_contact, motion=shift, second_motion=motion
                    ) + work(z, forms.moving_contact, motion=turns[axis, k])
        return gradient
