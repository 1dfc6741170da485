"""The keys and files that describe a scored layout."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from eit_oed.arrays import Floats, transform
from eit_oed.bayes import detection
from eit_oed.bayes.design import Score, average
from eit_oed.formats import eidors, paraview
from eit_oed.formats.electrodes import bids
from eit_oed.formats.recordings import writer
from eit_oed.geometry import chart, tape
from eit_oed.geometry.head import Head
from eit_oed.meshing.layers import HeadMesh
from eit_oed.models.conductor import VolumeConductor
from eit_oed.models.remeshed import Evaluation
from eit_oed.report.backdrop import Maps
from eit_oed.runs import lesion_scores
from eit_oed.runs.result import Result
from eit_oed.study.experiment import Experiment
from eit_oed.study.setup import Setup


def describe(
    experiment: Experiment, found: Sequence[Evaluation], *, designed: bool = False
) -> Result:
    """Return the keys that `evaluate` and `design` share."""
    setup, design, problems = experiment.setup, experiment.design, experiment.problems
    score = average([e.score for e in found])
    result: Result = {
        "electrodes": electrode_entries(experiment),
        "placement": tape.placement(experiment.conductor.head, design.points),
        "roi": roi_entry(setup),
        "sqrt_psi": score.sqrt_psi,
        "sqrt_psi_prior": float(np.sqrt(np.mean([p.prior.expected_norm for p in problems]))),
        "detectable": detectable_entry(setup, score),
        "noise_std": experiment.noise.std,
        "currents": design.protocol.currents.tolist(),
        "mesh": mesh_entry(experiment.conductor, found[0].mesh),
    }
    if len(problems) > 1:
        result["heads"] = [
            {
                "name": conductor.head.name,
                "sqrt_psi": evaluation.score.sqrt_psi,
                "detectable": detectable_entry(setup, evaluation.score),
                "electrodes": electrode_entries(experiment, conductor.head),
            }
            for conductor, evaluation in zip(setup.conductors, found, strict=True)
        ]
    criterion = experiment.objective
    figures = [criterion.figures(criterion.evaluate(e.whitened, False)[0]) for e in found]
    result |= cast(Result, {key: float(np.mean([f[key] for f in figures])) for key in figures[0]})
    overall, by_head = lesion_scores.of(experiment, found)
    for head, figure, growth in zip(result.get("heads", []), figures, by_head, strict=False):
        head |= figure | growth
    result |= overall
    chosen = "criterion" in setup.study.search.model_fields_set or experiment.criterion is not None
    growth_leads = overall and not chosen and not designed
    result["headline"] = "detectable_growth" if growth_leads else criterion.lead
    if (entry := setup.placement.alignment()) is not None:
        result["alignment"] = entry
    return result


def electrode_entries(experiment: Experiment, head: Head | None = None) -> list[dict[str, Any]]:
    """Return the `electrodes` of a result, on the first head unless given another."""
    head, points = head or experiment.conductor.head, experiment.design.points
    numbers = experiment.setup.placement.numbering.numbers
    angles = np.degrees(chart.to_angles(points))
    return [
        {"name": name, "number": number, "theta_deg": theta, "phi_deg": phi}
        | located(head, "position", x)
        for name, number, theta, phi, x in zip(
            experiment.names, numbers, *angles.tolist(), head.surface(points), strict=True
        )
    ]


def located(head: Head, key: str, x: Floats) -> dict[str, Any]:
    """Return a point under `key`, and under scan_`key` in the head's scan if it has one."""
    in_scan = {} if head.scan is None else {f"scan_{key}": transform(head.scan.matrix, x).tolist()}
    return {key: x.tolist()} | in_scan


def mesh_entry(conductor: VolumeConductor, mesh: HeadMesh) -> dict[str, Any]:
    """Return the `mesh` of a result."""
    sizes = {key: getattr(conductor.resolution, key) for key in ("size", "rim_size", "degree")}
    return {"nodes": len(mesh.nodes), "cells": len(mesh.cells)} | sizes


def roi_entry(setup: Setup) -> dict[str, Any]:
    """Return the `roi` of a result, on the first head."""
    volumes, nodes = setup.weights[0].sum(axis=1), setup.conductors[0].brain.nodes
    centroid = np.average(nodes, axis=0, weights=volumes).tolist()
    return {"site": setup.study.roi.site, "volume": float(volumes.sum()), "centroid": centroid}


def detectable_entry(setup: Setup, score: Score) -> dict[str, float]:
    """Return the `detectable` of a result, with what it assumes."""
    median, worst = score.detectable.tolist()
    test = {"false_alarm": detection.FALSE_ALARM, "power": detection.POWER}
    return {"median": median, "worst": worst, "conductivity": setup.lesion_conductivity} | test


def maps(setup: Setup, evaluation: Evaluation) -> Maps:
    """Return what an evaluation on the first head says about each of the brain's nodes."""
    linear, nodes = evaluation.whitened, setup.conductors[0].brain.nodes
    least = setup.probes[0].interpolate(linear.least_volumes(), nodes)
    return Maps(np.sqrt(linear.posterior.variance()), least)


def write_positions(experiment: Experiment, folder: Path) -> None:
    """Write the layout as BIDS and for SimNIBS."""
    head, numbers = experiment.conductor.head, experiment.setup.placement.numbering.numbers
    bids.write_positions(folder, head, experiment.names, numbers, experiment.design.points)


def write_protocol(experiment: Experiment, folder: Path) -> None:
    """Write the currents and the readings."""
    numbers, protocol = experiment.setup.placement.numbering.numbers, experiment.design.protocol
    writer.write_table(folder / "protocol.csv", numbers, protocol, None)


def write_layout(
    experiment: Experiment, mesh: HeadMesh, shown: Maps, fields: dict[str, Floats], folder: Path
) -> None:
    """Write a layout in every format, and its mesh with its maps and further fields."""
    setup, design = experiment.setup, experiment.design
    write_positions(experiment, folder)
    eidors.write_eidors(folder / "eidors.mat", experiment.conductor, design, mesh)
    write_protocol(experiment, folder)
    fields = fields | {
        "roi": setup.roi_fraction,
        "prior_std": np.sqrt(experiment.problems[0].prior.variance),
        "posterior_std": shown.deviation,
        "detectable": shown.detectable * (setup.roi_fraction > 0),
    }
    paraview.write_fields(folder / "fields.vtu", experiment.conductor, mesh, fields)
