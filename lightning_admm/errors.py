"""What the library raises and warns with. Every message names the cause and the remedy."""


class ADMMError(Exception):
    """A problem that the user can fix. The command line prints it without a traceback."""


class SetupError(ADMMError, ValueError):
    """Arguments, a model or a Trainer that cannot work."""


class PackedFileError(ADMMError, ValueError):
    """A packed file that cannot be read or written."""


class DivergenceError(ADMMError, RuntimeError):
    """Training produced NaN or infinity."""


class ADMMWarning(UserWarning):
    """The run goes on, but its result may not be what was meant."""
