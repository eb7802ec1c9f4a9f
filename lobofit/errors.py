"""The one error that bad input raises."""


class InputError(ValueError):
    """A file, array or setting that cannot be used. The message gives its name, the cause and the way out."""

    def __init__(self, message: str, named: bool = False) -> None:
        super().__init__(message)
        self.named = named  # whether the message already says which file
