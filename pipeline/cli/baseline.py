"""`lobofit baseline`."""

from argparse import Namespace

import pyarrow.parquet as pq

from lobofit.errors import InputError
from manifests import store
from manifests.schema import SCHEMA, to_table
from manifests.storage import Place


def main(arguments: Namespace) -> int:
    """A baseline is a manifest and its previews, so the run itself can be deleted."""
    run, baseline = Place(arguments.run), Place(arguments.baseline)
    tables, folder = store.scan(run), store.snapshot_of(run).parent
    if (baseline / "parts").exists() or baseline.path == folder.path:
        raise InputError(
            f"{baseline}: this is a run's folder, and a baseline needs its own. The order is RUN BASELINE."
        )
    count = 0
    with (baseline / store.SNAPSHOT).writing() as file, pq.ParquetWriter(file, SCHEMA) as writer:
        for rows in (table.to_pylist() for table in tables):
            for row in rows:
                if (
                    picture := row["preview"]
                    and (folder / row["preview"]).exists()
                    and (folder / row["preview"]).read()
                ):
                    (baseline / f"previews/{row['id'][:2]}/{row['id']}.png").write(picture)
                row["preview"] = f"previews/{row['id'][:2]}/{row['id']}.png" if picture else None
            writer.write_table(to_table(rows))
            count += len(rows)
    print(f"{baseline} is now the {count:,} rows of {run}")
    return 0
