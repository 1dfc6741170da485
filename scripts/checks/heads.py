"""Import every head in $EIT_OED_DATA, and run examples/stroke.toml on it."""

import os
import tempfile
from pathlib import Path

from common.runner import STROKE, row

import eit_oed


def main() -> None:
    """Print a row for each head."""
    heads = Path(os.environ["EIT_OED_DATA"], "heads")
    sources = {path: {} for path in sorted(heads.glob("scatterbrains/*.nii.gz"))}
    sources |= {heads / "colin27_tri": {}, heads / "spm_gifti": {}}
    sources |= {heads / "tizzard/SAH077.mat": {"axes": "LPS"}}
    sources |= {heads / "simnibs_sphere/sphere3.msh": {"bottom": 0.0}}
    row("Head", "Scalp fit, RMS", "Thickened by up to", "√Ψ before", "After", "Reduction")
    with tempfile.TemporaryDirectory() as folder:
        for source, options in sources.items():
            head = Path(folder, "head.npz")
            fit = eit_oed.import_head(source, head, force=True, **options)["head"]
            result = eit_oed.design(STROKE, overrides={"head.model": head, "robustness.draws": 0})
            row(
                source.name.split(".")[0],
                f"{1e3 * fit['fit']['scalp']['rms']:.2f} mm",
                f"{1e3 * max(layer['largest'] for layer in fit['thickened'].values()):.1f} mm",
                *(f"{result[key]:.3e}" for key in ("sqrt_psi_initial", "sqrt_psi")),
                f"{100 * result['reduction']:.1f} %",
            )


if __name__ == "__main__":
    main()
