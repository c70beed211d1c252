"""Loading SciPy's FFT, which is slow to import and particular about its environment."""

import os
from functools import cache
from types import ModuleType

FFT_THREADS = "DUCC0_NUM_THREADS"  # SciPy's FFT reads this variable, or else OpenMP's

_AS_IF_UNSET = "0"


@cache
def scipy_fft() -> ModuleType:
    """The module `scipy.fft`, ready for use.

    From SciPy 1.18 on, every transform fails if OMP_NUM_THREADS is not one plain number. But OpenMP allows a list
    there, and job scripts often leave it empty.
    """
    if not os.environ.get("OMP_NUM_THREADS", _AS_IF_UNSET).isdecimal():
        os.environ.setdefault(FFT_THREADS, _AS_IF_UNSET)
    from scipy import fft

    return fft
