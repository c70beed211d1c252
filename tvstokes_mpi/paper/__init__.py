"""The paper's operators, its projection and its two steps, on NumPy arrays. docs/library.md is the guide.

Arrays are indexed `[y, x]`, and a vector field has its x component first. The grid's spacing is 1, and nothing is
normalised. Work is done in float32 if the first array has that type on every rank, and otherwise in float64.

With `comm`, every call is collective and every array is this rank's block, laid out as for `denoise_block`.
"""

from tvstokes_mpi.paper.operators import div, grad, inverse_laplacian, project, tangent_field
from tvstokes_mpi.paper.steps import ImageReconstruction, TangentFieldSmoothing

__all__ = [
    "ImageReconstruction",
    "TangentFieldSmoothing",
    "div",
    "grad",
    "inverse_laplacian",
    "project",
    "tangent_field",
]
