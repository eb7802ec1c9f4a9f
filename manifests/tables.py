"""A manifest's Parquet files, with checksums: a part's is in its name, and a snapshot's are in its pages."""

import hashlib
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

from manifests.schema import KEY, SCHEMA, ManifestError, upgraded
from manifests.storage import Place, naming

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


def encode_part(number: int, table: pa.Table) -> tuple[str, bytes]:
    """Its path within its shard's folder, and its content."""
    pq.write_table(table, stream := pa.BufferOutputStream(), write_statistics=False)
    content = stream.getvalue().to_pybytes()
    return f"{number // 1000:04d}/{number:07d}-{_checksum(content)}.parquet", content


def write_snapshot(place: Place, tables: Iterable[pa.Table]) -> None:
    with place.writing() as file, pq.ParquetWriter(file, SCHEMA, compression="zstd", write_page_checksum=True) as out:
        for table in tables:
            out.write_table(table)


def check_part(place: Place, content: bytes) -> None:
    """One without a checksum has to be read whole."""
    named = PART.fullmatch(place.name)
    for _ in read_part(place, content, ["id"] if named and named["checksum"] else None):
        pass


def read_part(place: Place, content: bytes, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
    named = PART.fullmatch(place.name)
    if named and named["checksum"] not in (None, _checksum(content)):
        raise DamagedError(place, "its checksum is wrong")
    return read_tables(place, pa.BufferReader(content), columns)


def read_tables(
    place: Place, file: IO[bytes] | pa.NativeFile, columns: Sequence[str] | None = None
) -> Iterator[pa.Table]:
    """Some rows at a time, in today's schema. `file` is `place`, opened."""
    try:
        stored = pq.ParquetFile(file, pre_buffer=False, page_checksum_verification=True)
        current = stored.schema_arrow.equals(SCHEMA, check_metadata=True)
        wanted = columns or SCHEMA.names
        needed = wanted if current else [n for n in stored.schema_arrow.names if n in (*wanted, *KEY, "status")]
        for batch in stored.iter_batches(GROUP, columns=needed, use_threads=False):
            (table := pa.Table.from_batches([batch])).validate(full=True)
            yield table if current else upgraded(table, str(place), wanted)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowIndexError, OSError, UnicodeError) as error:
        if getattr(error, "errno", None):  # Parquet's own errors have no number
            raise
        raise DamagedError(place, error) from None


def mapped(tables: Iterable[pa.Table], columns: Sequence[str]) -> pa.Table:
    """Some columns of the tables as one, mapped from a temporary file, so that it need not fit in memory."""
    schema = pa.schema(map(SCHEMA.field, columns))
    with naming(tempfile.gettempdir()), tempfile.NamedTemporaryFile() as file:
        with pa.ipc.new_file(file, schema) as writer:
            for table in tables:
                writer.write_table(table.select(columns).cast(schema))
        file.flush()
        return pa.ipc.open_file(pa.memory_map(file.name)).read_all()
