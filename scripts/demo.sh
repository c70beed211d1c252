#!/usr/bin/env bash
# Set up, denoise a photograph on two ranks, and draw it before and after. Takes a folder for the results.
set -euo pipefail
# shellcheck source=scripts/environment.sh
source "$(dirname "$0")/environment.sh"
out=${1:-out/demo}

echo "Installing into $ROOT/.venv" >&2
set_up_mpich pictures,experiments
mkdir -p "$out"
python - "$out" <<'PYTHON'
import sys

import h5py
import numpy as np
from skimage import data

clean = data.camera() / 255
for name, image in ("clean", clean), ("noisy", clean + np.random.default_rng(0).normal(0, 0.1, clean.shape)):
    with h5py.File(f"{sys.argv[1]}/{name}.h5", "w") as file:
        file["image"] = image
PYTHON

mpiexec -n 2 tvstokes denoise "$out/noisy.h5" "$out/denoised.h5" --preview "$out/before-after.png" --overwrite
echo "before: $(tvstokes compare "$out/clean.h5" "$out/noisy.h5" | grep PSNR)"
echo "after:  $(tvstokes compare "$out/clean.h5" "$out/denoised.h5" | grep PSNR)"
echo "See $out/before-after.png"
