"""One small run of each kind of row, on the sample assets, to solve with the worker's own code on any device.

A new stage or mode belongs in `CASES`. It is then checked on users' cards, and by the tests' imitation of one.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import trimesh

from lobofit.backend.arrays import Array, norm
from lobofit.io.avatars import load_avatar
from lobofit.io.garments import load_garment
from lobofit.io.gltf import write_glb
from lobofit.io.results import save_garment
from lobofit.model.scene import Mesh
from lobofit.prepare.garment import PreparedGarment
from lobofit.samples.accessories import glove, miniskirt, top_hat, with_fingers, with_lid, with_pocket
from lobofit.samples.assets import write_assets
from pipeline.config.load import load_config
from pipeline.planning.plan import Plan
from pipeline.planning.tasks import Job, Triple
from pipeline.worker.faults import Failure
from pipeline.worker.preparing import prepared
from pipeline.worker.solving import Solver
from pipeline.worker.targets import Staged, stage

# Mean metres between two devices' results. They round differently, and contact and folding magnify that.
_FIT_TOLERANCE = 1e-3
_DYNAMIC_TOLERANCE = 5e-3

_SKIRT = {"mesh": "skirt.obj", "source": "model.glb"}
_OUTFIT = {"layers": ["skirt.obj", "sweater.obj"], "source": "model.glb"}
_ON_ANOTHER = {"mesh": "skirt.obj", "source": "hand.glb"}
_WALK = {"motion": "model.glb", "frames": "2:3"}
_LOOP = {"frames": "0:8:7", "simulate": True, "loop": True, "clear_limbs": False}
_AT_A_TABLE = {name: {"mesh": f"{name}.glb", "colliders": ["table.obj"]} for name in ("round", "tall")}
_ONE_FRAME = {"clip": "walk", "frames": "3:4"}
CASES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {  # the garment's entry, and the config's other keys
    "rest and cycle": (_SKIRT, {"cycle": True}),
    "layers": (_OUTFIT, {}),
    "layers from two sources": ({"layers": ["sweater.obj", _ON_ANOTHER], "source": "model.glb"}, {"cycle": True}),
    "ease, length and rigid parts": (_SKIRT | {"ease": 0.01, "length": 0.8, "rigid": "band.txt"}, {}),
    "hat": (_SKIRT | {"mesh": "hat.obj"}, {}),
    "lid and pocket": (_SKIRT | {"mesh": "closed.obj"}, {"poses": {"walk": _WALK}}),
    "glove": ({"mesh": "glove.obj", "source": "hand.glb"}, {"avatars": {"hand": "hand.glb", "spread": "spread.glb"}}),
    "pose": (_SKIRT, {"poses": {"walk": _WALK | {"drape": False}}}),
    "drape": (_OUTFIT, {"poses": {"walk": _WALK}}),
    "simulation": (_SKIRT, {"poses": {"walk": _WALK | {"frames": "2:5:2", "simulate": True}}}),
    "loop, pinch and collider": (_SKIRT, {"avatars": _AT_A_TABLE, "poses": {"walk": _WALK | _LOOP}}),
    "wrinkles": (_SKIRT | {"mesh": "fine.obj"}, {"poses": {"walk": _WALK | {"frames": "2:4", "simulate": True}}}),
    "cached frame": (_SKIRT | {"cache": "skirt_walk.pc2", "clip": "walk", "frames": "7:8"}, {"cycle": True}),
    "cached frame under a layer from another source": (
        {"layers": [_SKIRT | {"cache": "skirt_walk.pc2"}, _ON_ANOTHER | {"mesh": "hat.obj"}], **_ONE_FRAME},
        {},
    ),
    "the paper's solver": (_SKIRT, {"solver": "paper", "paper": {"coarse_steps": 20, "fine_steps": 10}}),
}


@dataclass(frozen=True, eq=False)
class Case:
    """What a GPU's worker is sent: one garment's triples on two bodies."""

    job: Job
    triples: list[Triple]
    staged: list[Staged]
    garment: PreparedGarment

    @classmethod
    def of(cls, config: Path) -> "Case":
        plan = Plan(load_config(config))
        job = replace(plan.job, device="cuda")
        triples = sorted(plan, key=lambda triple: triple.frame)
        staged = [stage(triple, job) for triple in triples]
        for row in staged:
            row.precompute()
        return cls(job, triples, staged, prepared(triples[0].garment))

    @property
    def tolerance(self) -> float:
        return _DYNAMIC_TOLERANCE if self.triples[0].mode.dynamic else _FIT_TOLERANCE

    def solve(self, device: str, batch: int) -> Array:
        """(triples, N + 1, 3) all layers' vertices, and last their cycle error as a point, by a new worker."""
        job = replace(self.job, batch=batch)
        rows = []
        for solved in Solver(device).solve(job, self.triples, self.staged, lambda _: self.garment):
            if isinstance(solved, Failure):
                raise RuntimeError(solved.trace or solved.reason)
            cycle_error = sum(layer.metrics.cycle_error or 0 for layer in solved.layers)
            rows.append(np.vstack([*(layer.vertices for layer in solved.layers), [cycle_error, 0, 0]]))
        return np.array(rows)


def difference(first: Array, second: Array) -> float:
    """Metres between two solves of a case: the worst row's mean distance, or its change of cycle error."""
    distances = norm(first - second)
    return float(np.maximum(distances[:, :-1].mean(1), distances[:, -1]).max())


def write_cases(folder: Path) -> dict[str, Callable[[], Case]]:
    """Write the assets and a config for each case. A case is read when it is called."""
    write_assets(folder, coarseness=2.4)
    model = load_avatar(folder / "model.glb")
    save_garment(folder / "hat.obj", hat := top_hat(model), hat.vertices, model)
    closed = with_lid(with_pocket(load_garment(folder / "skirt.obj", model)))
    save_garment(folder / "closed.obj", closed, closed.vertices, model)
    save_garment(folder / "fine.obj", fine := miniskirt(length=0.12), fine.vertices, model)
    hands = {"hand": with_fingers(model, 0.12, 0.07), "spread": with_fingers(model, 0.3, 0.09)}
    for name, (avatar, _, _) in hands.items():
        mesh = Mesh.of(avatar.vertices, avatar.faces)
        (folder / f"{name}.glb").write_bytes(write_glb(mesh, avatar.skeleton, avatar.weights.toarray(), name))
    save_garment(folder / "glove.obj", cloth := glove(hands["hand"]), cloth.vertices, hands["hand"].avatar)
    trimesh.creation.box(bounds=[[-0.4, 0.7, 0.1], [0.4, 0.75, 0.6]]).export(folder / "table.obj")
    (folder / "band.txt").write_text(" ".join(map(str, range(150))))

    common = {"out": "out", "cycle": False, "spacing": 0.03, "avatars": {"round": "round.glb", "tall": "tall.glb"}}
    readers: dict[str, Callable[[], Case]] = {}
    for number, (name, (garment, keys)) in enumerate(CASES.items()):
        config = folder / f"case{number}.yaml"
        config.write_text(json.dumps(common | {"garments": {"garment": garment}} | keys))
        readers[name] = partial(Case.of, config)
    return readers
