"""Errors that the command line prints without a traceback."""


class InputError(ValueError):
    """A config, a flag or a data file is wrong; the message names the cause and the remedy."""


class Unavailable(RuntimeError):
    """An optional package is missing; the message gives its install command."""
