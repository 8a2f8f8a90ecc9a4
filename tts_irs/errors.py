"""The errors that a command turns into one message and an exit status."""


class InputError(ValueError):
    """A setting, file or array that cannot be used. The message names the cause."""


class TrainingError(RuntimeError):
    """Training cannot go on. The last good checkpoint is kept."""


class Interrupted(BaseException):
    """A signal ended the work. The arguments are its number, and how to carry on."""
