"""The one error that bad input raises."""


class InputError(ValueError):
    """A file, array or setting that cannot be used. The message gives its name, the cause and the way out."""
