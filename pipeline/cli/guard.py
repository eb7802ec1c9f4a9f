"""No command writes over one of its inputs, or over the files of a run, a baseline or an export."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from lobofit.errors import InputError
from lobofit.io.folder import Folder
from lobofit.io.references import files_of
from lobofit.io.results import protect
from lobofit.model.settings import FIT_EXCEPT
from manifests.layout import refuse_owned
from manifests.storage import Place
from pipeline.config.schema import Options


def files_read(paths: Iterable[str | None], given: Options) -> Iterator[Path]:
    """Those named, on the command line or by `--set`, and the rigs, materials and textures that they lead to."""
    rigging = (file for rig in (given.source, given.target) for file in (rig.joints, rig.weights))
    for name in filter(None, [*paths, *rigging, given.garment.rigid_file]):
        yield (path := Path(name.removeprefix(FIT_EXCEPT)))
        with suppress(OSError):
            yield from (
                path.parent / other for other in files_of(Folder(path.parent, given.allow_outside), path.name, True)
            )


def check_outputs(outputs: Sequence[Path], inputs: Iterable[Path]) -> None:
    for out in outputs:
        if not (folder := next(parent for parent in out.absolute().parents if parent.exists())).is_dir():
            raise InputError(f"{out}: {folder} is a file, so nothing can be written in it. Choose another place.")
        refuse_owned(Place(str(out)))
    existing = [out for out in outputs if out.exists()]
    roles = [("an input", str(path)) for path in inputs] if existing else []
    for out in existing:
        protect(out, roles)


def check_places(outputs: Iterable[str | None], inputs: Iterable[Place]) -> None:
    """The same for outputs that may be on S3. None stands for one that was not asked for."""
    taken = dict.fromkeys(map(_resolved, inputs), "this is an input, and an input is never overwritten")
    for place in map(Place, filter(None, outputs)):
        refuse_owned(place)
        if cause := taken.get(_resolved(place)):
            raise InputError(f"{place}: {cause}. Choose another name.", named=True)
        taken[_resolved(place)] = "two outputs have this name"


def _resolved(place: Place) -> str:
    return f"s3://{place.path}" if place.remote else os.path.realpath(place.path)
