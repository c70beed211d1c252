"""The exceptions and the warning that users may catch."""


class InputError(ValueError):
    """The image, an option or the machine rules the run out. Raised on every rank alike."""


class AlreadyDone(InputError):
    """The output exists, and an earlier run of the same command made it. The command takes that for success."""


class Checkpointed(Exception):
    """A signal stopped the run after its checkpoint was written. Raised on every rank alike."""


class ConvergenceWarning(UserWarning):
    """A step reached its iteration cap before its stop rule held."""
