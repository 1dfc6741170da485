"""The keys and files that describe a scored layout."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eit_oed.arrays import Floats, transform
from eit_oed.bayes.design import Design, average
from eit_oed.formats import eidors, measurements, paraview, positions
from eit_oed.geometry import chart, placement
from eit_oed.geometry.head import Head
from eit_oed.meshing.layers import HeadMesh
from eit_oed.models import remeshed
from eit_oed.models.problem import Body, Problem
from eit_oed.models.remeshed import Evaluation
from eit_oed.report.backdrop import Backdrop
from eit_oed.runs.result import Result
from eit_oed.runs.run import Run
from eit_oed.runtime import stop
from eit_oed.study.schema import Study
from eit_oed.study.setup import Setup


def evaluations(
    run: Run, problems: Sequence[Problem], design: Design, *, gradient: bool = False
) -> list[Evaluation]:
    """Evaluate a design on each head."""
    stop.check(run.comm)
    with run.timed("remeshed"):
        return [remeshed.evaluate(p, design, run.comm, gradient=gradient) for p in problems]


def describe(
    problems: Sequence[Problem], names: list[str], design: Design, found: Sequence[Evaluation]
) -> Result:
    """Return the keys that `evaluate` and `design` share."""
    body, mesh, score = problems[0].body, found[0].mesh, average([e.score for e in found])
    result: Result = {
        "electrodes": electrode_entries(body.head, names, design.points),
        "placement": placement.sheet(body.head, design.points),
        "sqrt_psi": float(np.sqrt(score.psi)),
        "sqrt_psi_prior": float(np.sqrt(np.mean([p.prior.expected_norm for p in problems]))),
        "noise_std": problems[0].noise_std,
        "currents": design.protocol.currents.tolist(),
        "mesh": mesh_entry(body, mesh),
    }
    if len(problems) > 1:
        result["heads"] = [
            {
                "name": problem.body.head.name,
                "sqrt_psi": float(np.sqrt(evaluation.score.psi)),
                "electrodes": electrode_entries(problem.body.head, names, design.points),
            }
            for problem, evaluation in zip(problems, found, strict=True)
        ]
    if problems[0].criterion == "D":
        result["information"] = float(score.information)
        for index, head in enumerate(result.get("heads", [])):
            head["information"] = float(found[index].score.information)
    return result


def mesh_entry(body: Body, mesh: HeadMesh) -> dict[str, Any]:
    """Return the `mesh` of a result."""
    return {"nodes": len(mesh.nodes), "cells": len(mesh.cells), **vars(body.resolution)}


def deviation(evaluation: Evaluation) -> Floats:
    """Return the posterior standard deviation at the brain's nodes, in S/m."""
    return np.sqrt(evaluation.posterior.variance())


def roi_fraction(setup: Setup) -> Floats:
    """Return the part of the brain tissue at each node that lies in the ROI, on the first head."""
    return setup.weights[0].sum(axis=1) / np.maximum(setup.bodies[0].brain.tissue_volumes, 1e-15)


def backdrop(run: Run, setup: Setup) -> Backdrop:
    """Return what every picture of a run shows."""
    body, rules = setup.bodies[0], setup.placement.rules
    study = run.study.resolved()
    return Backdrop(body.head, body.brain, roi_fraction(setup), rules, study, run.warnings)


def write_layout(
    folder: Path,
    problem: Problem,
    names: list[str],
    design: Design,
    evaluation: Evaluation,
    fields: dict[str, Floats],
) -> None:
    """Write a layout in every format, and its mesh with the given fields."""
    positions.write_positions(folder, problem.body.head, names, design.points)
    eidors.write_eidors(folder / "eidors.mat", problem.body, design, evaluation.mesh)
    measurements.write_table(folder / "protocol.csv", design.protocol, None)
    fields = fields | {"prior_std": np.sqrt(problem.prior.variance)}
    paraview.write_fields(folder / "fields.vtu", problem.body, evaluation.mesh, fields)


def electrode_entries(head: Head, names: Sequence[str], points: Floats) -> list[dict[str, Any]]:
    """Return the `electrodes` of a result."""
    positions = head.surface(points)
    entries = [
        {"name": name, "theta_deg": theta, "phi_deg": phi, "position": x.tolist()}
        for name, theta, phi, x in zip(
            names, *np.degrees(chart.to_angles(points)).tolist(), positions, strict=True
        )
    ]
    if head.scan is not None:
        for entry, x in zip(entries, transform(head.scan.matrix, positions), strict=True):
            entry["scan_position"] = x.tolist()
    return entries


def alignment(setup: Setup) -> Result:
    """Return the result's `alignment`, if the layout came from a file."""
    entry = setup.placement.alignment()
    return {} if entry is None else {"alignment": entry}


def roi_entry(study: Study, setup: Setup) -> dict[str, Any]:
    """Return the `roi` of a result, on the first head."""
    volumes, nodes = setup.weights[0].sum(axis=1), setup.bodies[0].brain.nodes
    centroid = np.average(nodes, axis=0, weights=volumes).tolist()
    return {"site": study.roi.site, "volume": float(volumes.sum()), "centroid": centroid}
