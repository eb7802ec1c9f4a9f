"""The errors that users meet."""


class InputError(ValueError):
    """A file, array or setting that cannot be used. The message gives its name, the cause and the way out."""

    def __init__(self, message: str, named: bool = False) -> None:
        super().__init__(message)
        self.named = named  # whether the message already says which file


class StoppedError(RuntimeError):
    """The run cannot usefully go on. What it has finished is kept."""
