"""What happens on Windows, which lacks the locks, signals and limits that a run relies on."""

import sys
from types import TracebackType


def refusal() -> ImportError:
    """Return the error for the import. If nothing catches it, Python prints just its one line."""
    error = ImportError(
        "tvstokes_mpi does not run on Windows itself; install it within WSL, which `wsl --install` sets up"
    )
    earlier = sys.excepthook

    def show(kind: type[BaseException], value: BaseException, traceback: TracebackType | None) -> None:
        if value is error:
            print(value, file=sys.stderr)
        else:
            earlier(kind, value, traceback)

    sys.excepthook = show
    return error
