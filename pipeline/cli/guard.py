"""No command writes over one of its inputs."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from lobofit.errors import InputError
from lobofit.io.folder import Folder
from lobofit.io.references import files_of
from lobofit.io.results import protect
from lobofit.model.settings import FIT_EXCEPT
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
    existing = [out for out in outputs if out.exists()]
    roles = [("an input", str(path)) for path in inputs] if existing else []
    for out in existing:
        protect(out, roles)
