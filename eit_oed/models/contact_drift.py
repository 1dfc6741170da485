"""How drifting contacts and creeping electrodes show in the data."""

from collections.abc import Collection

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.error_model import Jacobians
from eit_oed.fem import forms
from eit_oed.fem.cem import CompleteElectrodeModel, PotentialPairs
from eit_oed.fem.jacobians import ContactJacobian
from eit_oed.geometry import discs
from eit_oed.geometry.head import Head


class ContactDrift:
    """The Jacobians by log ζ ("contact"), and by metres along each tangent ("shift")."""

    def __init__(
        self,
        head: Head,
        points: Floats,
        cem: CompleteElectrodeModel,
        fields: PotentialPairs,
        sources: Collection[str],
    ) -> None:
        self._head, self._points, self._cem, self._fields = head, points, cem, fields
        self.motions = discs.motions(head, points)
        self._parts: dict[str, list[ContactJacobian]] = {}
        if "contact" in sources:
            self._parts["contact"] = [ContactJacobian(cem, fields, forms.contact)]
        if "shift" in sources:
            self._parts["shift"] = [
                ContactJacobian(cem, fields, forms.moving_contact, motion=h)
                for h in discs.unit_motions(head, points)
            ]
        self.blocks: Jacobians = {
            name: np.hstack([part.matrix() for part in parts])
            for name, parts in self._parts.items()
        }

    def loads(self, cotangents: Jacobians) -> list[PotentialPairs]:
        """Return the adjoint loads, which carry the dependence on the fields."""
        return [
            part.load(z)
            for name, parts in self._parts.items()
            if name in cotangents
            for part, z in zip(parts, np.hsplit(cotangents[name], len(parts)), strict=True)
        ]

    def direct_gradient(self, cotangents: Jacobians) -> Floats:
        """Return the part of the gradient that comes from ζ itself moving with its electrode."""
        gradient = np.zeros_like(self._points)

        def work(z: Floats, form: forms.Form, **motions: Floats) -> Floats:
            change = ContactJacobian(self._cem, self._fields, form, **motions).matrix()
            return np.sum(z * change, axis=0)

        for name in ("contact", "scale"):  # the latter is the transfer resistances themselves
            for axis, motion in enumerate(self.motions if name in cotangents else ()):
                gradient[:, axis] += work(cotangents[name], forms.moving_contact, motion=motion)
        if "shift" in cotangents:
            head, points = self._head, self._points
            like = discs.frames(head, points)
            turns = discs.chart_derivative(lambda s: discs.unit_motions(head, s, like), points)
            shifts = discs.unit_motions(head, points)
            for k, z in enumerate(np.hsplit(cotangents["shift"], 2)):
                for axis, motion in enumerate(self.motions):
                    gradient[:, axis] += work(
                        z, forms.twice_moving_contact, motion=shifts[k], second_motion=motion
                    ) + work(z, forms.moving_contact, motion=turns[axis, k])
        return gradient
