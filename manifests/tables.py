"""A manifest's Parquet files, with checksums: a part's is in its name, and a snapshot's are in its pages."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext

import pyarrow as pa
import pyarrow.parquet as pq

from manifests.schema import SCHEMA, ManifestError, upgraded
from manifests.storage import Place

GROUP = 16_384  # rows held at once
PART = re.compile(r"\d+-(?:(?P<checksum>[0-9a-f]{16})|[0-9a-f]+)\.parquet")  # the first release's have none


class DamagedError(ManifestError):
    def __init__(self, place: Place, cause: object) -> None:
        super().__init__(
            f"{place}: it is damaged, or not a manifest ({' '.join(str(cause).split())}). "
            "Run its config again, which makes good what it can."
        )


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def write_part(folder: Place, number: int, table: pa.Table) -> None:
    pq.write_table(table, stream := pa.BufferOutputStream(), write_statistics=False)
    content = stream.getvalue().to_pybytes()
    (folder / f"{number // 1000:04d}/{number:07d}-{_checksum(content)}.parquet").write(content)


def write_snapshot(place: Place, tables: Iterable[pa.Table]) -> None:
    with place.writing() as file, pq.ParquetWriter(file, SCHEMA, compression="zstd", write_page_checksum=True) as out:
        for table in tables:
            out.write_table(table)


def check_part(place: Place) -> None:
    """One without a checksum has to be read whole."""
    named = PART.fullmatch(place.name)
    for _ in read_tables(place, ["id"] if named and named["checksum"] else None):
        pass


def read_tables(place: Place, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
    """Some rows at a time, in today's schema."""
    named = PART.fullmatch(place.name)
    content = place.read() if named else b""
    if named and named["checksum"] not in (None, _checksum(content)):
        raise DamagedError(place, "its checksum is wrong")
    with nullcontext(pa.BufferReader(content)) if named else place.pinned() as file:
        try:
            stored = pq.ParquetFile(file, pre_buffer=False, page_checksum_verification=True)
            whole = columns is None or not stored.schema_arrow.equals(SCHEMA, check_metadata=True)
            for batch in stored.iter_batches(GROUP, columns=None if whole else columns, use_threads=False):
                (table := pa.Table.from_batches([batch])).validate(full=True)
                yield upgraded(table, str(place)).select(columns or SCHEMA.names) if whole else table
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowIndexError, OSError, UnicodeError) as error:
            if getattr(error, "errno", None):  # Parquet's own errors have no number
                raise
            raise DamagedError(place, error) from None
