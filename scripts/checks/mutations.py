"""Break each room on purpose, in a copy, and see that its tests notice. Arguments pick rooms."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from common.runner import ROOT, row

from eit_oed.runtime import cores

FAULTS = [  # a module, its right text, the wrong text, and a -k for the tests that should fail
    ("runtime/parallel", "items[comm.rank :: comm.size]", "items[:: comm.size]", "sweeps_rows"),
    ("runtime/journal", "self.save(keys[i], record)", "pass", "each_step_is_saved"),
    ("geometry/clearance", "- 2 * self.radius - self.gap", "- 2 * self.radius", "test_geometry"),
    ("geometry/discs", "MEAN_PROFILE * np.pi", "np.pi", "contacts_in_ohms"),
    ("anatomy/ct/bleed", "[: max(lost, 0)]", "[: 9 * max(lost, 0)]", "test_ct and bleed"),
    ("anatomy/ct/completion", "radius, np.nan)", "radius, radius)", "cut_off_vertex"),
    ("meshing/mixture", "intracranial(swell * x", "intracranial(0.98 * x", "test_sphere"),
    ("bayes/detection", "solve(nuisance, probes, 2.0)", "solve(nuisance, probes)", "least_volume"),
    ("bayes/error_model", "size / 2**0.5", "size", "stated_size_is"),
    ("bayes/error_model", "PER_KELVIN * self", "0 * self", "stated_size_is"),
    ("bayes/drift_sources", "potentials -= np.vecdot", "potentials += np.vecdot", "a_gain_scales"),
    ("bayes/low_rank", "1 / np.hypot(1, self.sizes)", "1 / (1 + self.sizes)", "whitener"),
    ("search/currents", "> 2 * amplitude", "> 2.2 * amplitude", "currents_are"),
    ("search/multistart", "score.loss < history[-1].loss", "True", "the_finish"),
    ("fem/forms", "TAU - TAU /", "TAU - 1.1 * TAU /", "contacts_in_ohms"),
    ("models/growth", "mean / 2, mean", "-mean / 2, mean", "test_growth"),
    ("models/growth", "return 2 * f / (", "return 2.6 * f / (", "test_growth"),
    ("screening/faults", "slope < -1.5", "slope < -2.5", "a_fault_is_named"),
    ("screening/screen", "if whole is None:", "if False:", "over_a_stay"),
    ("imaging/filters", "(matched @ mean + 1.0)", "(2 * matched @ mean)", "growth_of_a_lesion"),
    ("imaging/calibration", "logs = logs + step", "logs = 0 * step", "baseline_corrects"),
    ("monitoring/posterior", "ML * np.maximum(above", "7e-7 * np.maximum(above", "monitor_model"),
    ("monitoring/model", "CROSSINGS = 3.0", "CROSSINGS = 0.1", "monitor_model"),
    ("monitoring/patterns", "model.FINE_PART * field", "0 * field", "fine_patterns"),
    ("monitoring/trials", "log[:, 2] > 0, 0].min(", "log[:, 2] >= 0, 0].min(", "planted_growth"),
    ("formats/recordings/recording", "theirs / ours[index]", "ours[index] / theirs", "test_inputs"),
    ("formats/recordings/timeline", "return period, f", "return period / 2, f", "test_logs"),
    ("study/instrument", "np.array(numbering.numbers) - 1", ": count", "own_contact"),
    ("study/unit_checks", "np.sqrt(2) * np.clip", "2 * np.clip", "test_recordings and safe"),
    ("report/sentences", 'min(result["budget"]', 'max(result["budget"]', "the_budget_is"),
    ("runs/stay/frame_loop", "min(EXPANSION,", "max(EXPANSION,", "a_third"),
    ("runs/folder", 'None if a == b else ""', "None", "by_force"),
    ("commands/compare", "> _SAME_NOISE", "> 99", "compare_warns"),
    ("cli/main", "sys.exit(status)", "sys.exit(0)", "status_2"),
]


def noticed(fault: tuple[str, str, str, str]) -> bool:
    """Tell whether a test fails in a copy of the checkout that has a fault."""
    module, right, wrong, tests = fault
    with tempfile.TemporaryDirectory() as copy:
        for name in ("eit_oed", "tests", "scripts", "examples", "docs", "meshes"):
            shutil.copytree(ROOT / name, Path(copy, name))
        shutil.copy(ROOT / "pyproject.toml", copy)
        path = Path(copy, "eit_oed", f"{module}.py")
        if right not in (text := path.read_text()):
            row(module, f"has no {right!r} any more")
            return False
        path.write_text(text.replace(right, wrong, 1))
        line = [sys.executable, "-m", "pytest", "-x", "-m", "not real_data", "-k", tests]
        env = os.environ | {"PYTHONPATH": copy, cores.VARIABLE: "1"}
        status = subprocess.run(
            line, cwd=copy, env=env, capture_output=True, check=False
        ).returncode
    row(module, wrong, "noticed" if status == 1 else f"NOT NOTICED by {tests}")
    return status == 1


if __name__ == "__main__":
    chosen = [fault for fault in FAULTS if fault[0].startswith(tuple(sys.argv[1:]) or "")]
    sys.exit(not all(cores.parallel_map(noticed, chosen)))
