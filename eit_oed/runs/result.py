"""The type of what the commands return."""

from typing import Any, TypedDict


class Result(TypedDict, total=False):
    """The content of result.json. docs/results.md says which command gives which key."""

    format: int
    command: str
    study: dict[str, Any]
    inputs: dict[str, dict[str, str]]
    options: dict[str, Any]
    versions: dict[str, str]
    ranks: int
    timings: dict[str, float]
    warnings: list[str]
    files: list[str]

    electrodes: list[dict[str, Any]]
    alignment: dict[str, Any]
    placement: list[dict[str, Any]]
    currents: list[list[float]]
    noise_std: float
    mesh: dict[str, Any]
    roi: dict[str, Any]
    sqrt_psi: float
    sqrt_psi_prior: float
    detectable: dict[str, float]
    information: float
    growth_std: float
    detectable_growth: float
    budget: dict[str, float]
    lesions: list[dict[str, Any]]
    headline: str
    heads: list[dict[str, Any]]

    potentials: list[list[float]]
    dpsi_dtheta: list[float]
    dpsi_dphi: list[float]

    electrodes_initial: list[dict[str, Any]]
    sqrt_psi_initial: float
    detectable_initial: dict[str, float]
    growth_std_initial: float
    detectable_growth_initial: float
    reduction: float
    history: list[float]
    information_history: list[float]
    loss_history: list[float]
    minima: list[float]
    stop_reason: str
    resumed_from: dict[str, int] | None
    robustness: dict[str, Any]
    cap: dict[str, float]

    gamma: float | None
    misfit: float
    change_detected: bool
    anomaly: dict[str, Any] | None
    lesion: dict[str, Any] | None
    conductivity: dict[str, float] | None
    misplacement: list[float]
    contacts: list[float]
    functional: list[list[float]]
    true_error: float
    screening: list[dict[str, Any]]
    new_lesion: dict[str, Any] | None
    rounds: list["Result"]

    status: str
    blind: list[dict[str, Any]]
    alarm_threshold: float
    alarm: dict[str, Any] | None
    alarms: list[dict[str, Any]]
    course: dict[str, list[Any]]
    first_volume: float | None
    expansion_limit: float
    expansion: dict[str, Any] | None
    new_bleed: dict[str, Any] | None
    new_bleeds: list[dict[str, Any]]
    baseline: list[float]
    baseline_growth: dict[str, Any] | None
    events: list[dict[str, Any]]
    outages: list[dict[str, Any]]
    drift_ratio: float
    frames: int
    frames_sha256: str
    stay: dict[str, Any]

    nuisance: dict[str, dict[str, Any]]
    recordings: list[dict[str, Any]]

    power: dict[str, list[Any]]
    false_alarms: dict[str, Any]
    roc: dict[str, list[Any]]
    detectable_growth_interval: list[float]
    detectable_growth_predicted: float
    stays: int
    independent_stays: float

    rows: list[dict[str, Any]]
    runs: list[dict[str, Any]]
    head: dict[str, Any]
