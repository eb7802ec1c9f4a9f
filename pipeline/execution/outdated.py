"""A report that no longer shows its run says so at its top, until it is written again."""

from datetime import UTC, datetime

from manifests.layout import REPORTS
from manifests.storage import Place
from pipeline.execution.progress import warn

_BODY = b"<body>"
_NOTICE = b'<p id="outdated" class="cut" role="alert">'
_HEAD_BYTES = 1 << 16  # a page's style comes before its body, and is far shorter than this


def mark_outdated(run: Place, event: str) -> None:
    """`event` is plain words, such as "a review". Pages of any release can be marked."""
    text = f"This page is out of date: {event} changed its rows on {datetime.now(UTC):%Y-%m-%d at %H:%M} UTC."
    notice = _NOTICE + f"{text} <code>lobofit report</code> writes it again.</p>".encode()
    for page in (run / name for name in REPORTS):
        try:
            if page.size() and not _is_marked(page):
                page.write(page.read().replace(_BODY, _BODY + notice, 1))
        except OSError as error:
            warn(f"{page} is out of date, and could not be marked so: {error}")


def _is_marked(page: Place) -> bool:
    with page.open() as file:
        return _BODY + _NOTICE in file.read(_HEAD_BYTES)
