#!/usr/bin/env bash
# Set up, denoise a micrograph with simulated noise on two ranks, and draw it before and after. Takes a folder for the results.
set -euo pipefail
# shellcheck source=scripts/environment.sh
source "$(dirname "$0")/environment.sh"
out=${1:-out/demo}

echo "Installing into $ROOT/.venv" >&2
set_up_mpich pictures,experiments
mkdir -p "$out"
python - "$out" <<'PYTHON'
import sys

import numpy as np
import tifffile
from skimage import color, data

# A section of tissue, as a camera would see it in dim light: up to 40 photons a pixel, a gain of 8, and read noise.
photons = 40 * (1 - color.rgb2gray(data.immunohistochemistry())) ** 2
random = np.random.default_rng(0)
noisy = 100 + 8 * random.poisson(photons) + random.normal(0, 6, photons.shape)
for name, image in ("clean", 100 + 8 * photons), ("noisy", noisy):
    tifffile.imwrite(f"{sys.argv[1]}/{name}.tif", np.rint(image).astype(np.uint16))
PYTHON

tvstokes try "$out/noisy.tif" "$out/strengths.png" --overwrite
mpiexec -n 2 tvstokes denoise "$out/noisy.tif" "$out/denoised.tif" --best --preview "$out/before-after.png" --overwrite
# The range is that of the signal: 40 photons of 8 grey levels.
echo "before: $(tvstokes compare "$out/clean.tif" "$out/noisy.tif" --data-range 320 | grep PSNR)"
echo "after:  $(tvstokes compare "$out/clean.tif" "$out/denoised.tif" --data-range 320 | grep PSNR)"
echo "See $out/strengths.png and $out/before-after.png"
