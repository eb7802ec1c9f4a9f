"""A run's avatars. A population becomes its bodies, which follow from the seeds and their numbers, so it can grow."""

import random
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from lobofit.errors import InputError, reading
from lobofit.io.npz import Archive
from pipeline.config.draws import cases, drawn
from pipeline.config.schema import PHENOTYPES, AvatarConfig, Config
from pipeline.planning.files import unstaged
from pipeline.planning.inputs import Reader, local

_BETAS = 10  # drawn unless the config lists them: as many as the first SMPL release has
_MOST_DEVIATIONS = 2.5  # of a beta from the mean shape. Further out, the model gives shapes that no person has.


def avatars_of(config: Config, reader: Reader | None = None) -> Iterator[tuple[str, AvatarConfig]]:
    reader = reader or Reader()
    for name, entry in config.avatars.items():
        typed = entry.typed
        has_betas = entry.mesh and (entry.population or "betas" in typed)
        count = min(_shape_count(name, entry, reader), _BETAS) if has_betas else 0
        if "betas" in typed and not any(isinstance(case, list) for case in cases(typed["betas"])):
            typed = typed | {"betas": [typed["betas"]] * count}
        if not entry.population:
            yield name, _with_draws(entry, typed, config.seed, name)
        for number in range(entry.population or 0):
            own_name = f"{name}/{number:04d}"
            body = _with_draws(replace(entry, population=None), typed, config.seed, own_name)
            rng = random.Random(f"{entry.seed}/{number}")
            if entry.mesh:
                yield own_name, replace(body, betas=body.betas or _betas(rng, count))
            else:
                yield own_name, replace(body, phenotype=_adult(rng) | body.phenotype)


def _with_draws(entry: AvatarConfig, typed: dict[str, Any], seed: int, name: str) -> AvatarConfig:
    values = drawn(typed, seed, entry.seed, name)
    if isinstance(values.get("betas"), float):
        values["betas"] = [values["betas"]]
    return replace(entry, **values, typed={})


def _adult(rng: random.Random) -> dict[str, float]:
    phenotype = {key: rng.betavariate(2.5, 2.5) for key in PHENOTYPES}
    phenotype |= {"gender": rng.betavariate(0.3, 0.3), "age": rng.uniform(0.7, 1.0)}
    return {key: round(value, 4) for key, value in phenotype.items()}


def _betas(rng: random.Random, count: int) -> list[float]:
    """From the standard normal distribution, truncated."""
    betas: list[float] = []
    while len(betas) < count:
        if abs(beta := rng.gauss()) <= _MOST_DEVIATIONS:
            betas.append(round(beta, 4))
    return betas


def _shape_count(name: str, entry: AvatarConfig, reader: Reader) -> int:
    """How many betas an SMPL model takes."""
    staged, _folder = local(reader.input(name, entry))
    try:
        with reading(str(staged.mesh)):
            archive = Archive(Path(str(staged.mesh)))
            shape = archive.header("shapedirs")[0] if "shapedirs" in archive.keys else ()
            if len(shape) != 3 or not shape[2]:
                raise InputError("it has no `shapedirs`, so no bodies can be drawn from it. Give an SMPL model.")
    except InputError as error:
        raise InputError(f"avatars.{name}.mesh: {unstaged(str(error))}", named=True) from None
    return shape[2]
