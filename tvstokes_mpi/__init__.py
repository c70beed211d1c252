"""TV-Stokes image denoising, in one process or over MPI. Importing the package starts neither MPI nor Numba."""

import sys
from typing import TYPE_CHECKING

from tvstokes_mpi.errors import Checkpointed, ConvergenceWarning, InputError
from tvstokes_mpi.version import __version__ as __version__

if sys.platform == "win32":
    from tvstokes_mpi.system.windows import refusal

    raise refusal()

if TYPE_CHECKING:
    from tvstokes_mpi.api import (
        Calibration,
        Report,
        Result,
        calibrate,
        denoise,
        denoise_block,
        denoise_file,
        denoise_tv_stokes,
    )

__all__ = [
    "Calibration",
    "Checkpointed",
    "ConvergenceWarning",
    "InputError",
    "Report",
    "Result",
    "calibrate",
    "denoise",
    "denoise_block",
    "denoise_file",
    "denoise_tv_stokes",
]


if not TYPE_CHECKING:  # which would then accept any name

    def __getattr__(name: str) -> object:
        # The command must set its signal handlers and thread counts before NumPy is loaded.
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from tvstokes_mpi import api

        return getattr(api, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
