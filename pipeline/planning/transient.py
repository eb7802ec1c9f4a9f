"""Failures of storage that may pass, and so are worth a retry."""

from lobofit.errors import InputError
from manifests.storage import may_pass


def raise_if_passing(error: InputError) -> None:
    """If the read may succeed next time, raise its original OSError, for the driver to try again."""
    if error.os_error and error.os_error.errno and may_pass(error.os_error):
        raise error.os_error from None
