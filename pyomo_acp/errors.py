"""The errors that this package raises. Each is also the built-in error that its name suggests."""


class AcpError(Exception):
    """The base class of all our errors. Those that a user's own function raises are passed on as they are."""


class InputError(AcpError, ValueError):
    """A value that was given cannot be used. The message names it, and the way out."""


class ModelError(InputError):
    """A model, or the file that holds it, cannot be read or solved as it is written."""


class BadReturn(ModelError):
    """A black box broke its contract. Unlike a failure at one point, no other point will do better."""


class OptionError(InputError):
    """An option or a keyword is unknown, has a bad value or does not suit the model."""


class CheckpointError(InputError):
    """A checkpoint cannot be read or written, or belongs to another run."""


class InputTypeError(AcpError, TypeError):
    """A value that was given is of the wrong type."""


class RunError(AcpError, RuntimeError):
    """Something cannot be done in the present state, or broke down on the way."""
