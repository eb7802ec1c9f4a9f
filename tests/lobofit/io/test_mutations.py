"""Whatever happens to a file, our parsers give a result or an InputError."""

import io
import json
import random
import re
import struct
from contextlib import suppress

import numpy as np
import pytest

from benchmarks.pipeline import _bvh
from lobofit import Garment, InputError, load_motion
from lobofit.errors import reading
from lobofit.io.caches import read_frames, write_pc2
from lobofit.io.gltf import write_glb
from lobofit.io.indices import read_indices
from lobofit.io.joints import read_joints
from lobofit.io.npz import write_npz
from lobofit.io.obj import write_obj
from lobofit.io.ply import write_ply
from lobofit.io.scenes import read_scene
from lobofit.model.scene import Mesh
from pipeline.config.load import load_config
from tests.support import grid

MESH = Mesh.of(*grid(3))
FRAMES = np.random.default_rng(0).random((4, 9, 3)).astype("f4")


def written(write):
    write(content := io.BytesIO())
    return content.getvalue()


def scene(path):
    with reading(path):
        return read_scene(path)


def cache(path):
    frames = read_frames(path, 9)
    return np.array([frames.read(k) for k in range(frames.count)])


CACHES = {
    "a.pc2": written(lambda out: write_pc2(out, 4, 9, FRAMES)),
    "a.mdd": struct.pack(">ii4f", 4, 9, 0, 0.04, 0.08, 0.12) + FRAMES.astype(">f4").tobytes(),
    "a.npz": written(lambda out: write_npz(out, (FRAMES.shape, FRAMES))),
}


def mutated(raw, rng):
    at, numbers = rng.randrange(len(raw)), list(re.finditer(rb"\d+", raw[:6000]))
    if numbers and rng.random() < 0.4:
        found = rng.choice(numbers)
        new = rng.choice([b"-1", b"0", b"99", b"1e99", b"nan", b"null", b"9" * 20, b"[]"])
        return (
            raw[: found.start()]
            + (new if not raw.startswith(b"glTF") else new[: len(found[0])].rjust(len(found[0])))
            + raw[found.end() :]
        )
    return rng.choice(
        [raw[:at], raw[:at] + rng.randbytes(2) + raw[at + 2 :], raw[:at] + raw[at + 9 :], raw[:at] + raw[at // 2 :]]
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning", "ignore::SyntaxWarning")
@pytest.mark.parametrize("name", ["a.obj", "a.mtl", "a.ply", "a.glb", "a.bvh", "a.json", "a.txt", "a.yaml", *CACHES])
def test_mutations(name, model, assets, tmp_path):
    (tmp_path / "b.obj").write_bytes(write_obj(MESH, "a.mtl"))
    config = f"out: o\ngarments:\n  g: {{layers: [b.obj], source: {assets}/model.glb}}\n"
    config += "avatars: {a: b.obj}\nfast: {margin: 0.1}\nshard: 0/2\n"
    raw, read = {
        "a.obj": (write_obj(MESH) + b"vt 0 1\nusemtl m\ng a\nf -1/1 -2/1 -3/1\n", scene),
        "a.mtl": (b"newmtl m\nKd 1 0.5 0\nmap_Kd -s 1 1 b.obj\n", lambda path: scene(tmp_path / "b.obj")),
        "a.ply": (write_ply(MESH), scene),
        "a.glb": (write_glb(MESH, model.skeleton, np.eye(9, len(model.skeleton.names)), "a"), scene),
        "a.bvh": (_bvh(3).encode(), lambda path: load_motion(path).at(1)),
        "a.json": (
            json.dumps({"Hips": [0, 1, 0], "Neck": {"position": [0, 2, 0], "parent": "Hips"}}).encode(),
            read_joints,
        ),
        "a.txt": (b"0 1 2\n5\n", lambda path: read_indices(str(path), Garment(*grid(3)))),
        "a.yaml": (config.encode(), load_config),
    }.get(name) or (CACHES[name], cache)
    rng, path, refused = random.Random(name), tmp_path / name, 150
    path.write_bytes(raw)
    assert read(path) is not None
    for _ in range(150):
        path.write_bytes(mutated(raw, rng))
        with suppress(InputError):
            read(path)
            refused -= 1
    assert refused or name == "a.mtl"


def test_every_cache_format_gives_the_same_frames(tmp_path):
    from lobofit.io.usd import write_usd
    from lobofit.model.space import Placement

    (folder := tmp_path / "frames").mkdir()
    for number, frame in enumerate(FRAMES, 8):
        (folder / f"take2_{number}.obj").write_bytes(write_obj(Mesh.of(frame, MESH.faces)))
    files = CACHES | write_usd(MESH, "a.usd", Placement(), FRAMES, 25)
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    for name in [*files, "frames"]:
        assert cache(tmp_path / name) == pytest.approx(FRAMES)
    assert [read_frames(tmp_path / name, 9).fps for name in ("a.mdd", "a.usd")] == [25, 25]
    with pytest.raises(InputError, match="9 vertices, and the mesh has 12"):
        read_frames(tmp_path / "a.pc2", 12).read(0)
    (folder / "take2_9.obj").unlink()
    with pytest.raises(InputError, match="gap between them, from 9 to 9"):
        cache(folder)
