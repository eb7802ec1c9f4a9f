"""Seeded mutations of each parser's samples, under a cap on memory and time: a result or an InputError, and no more.

What is read must also be writable in every format. `python -m tests.lobofit.io.fuzz --help` gives the options.
"""

import argparse
import copy
import io
import json
import random
import re
import resource
import shutil
import signal
import struct
import sys
import tempfile
import traceback
import warnings
import zipfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from lobofit import Garment, InputError, load_avatar, load_motion
from lobofit.io.caches import read_frames, write_pc2
from lobofit.io.folder import Folder
from lobofit.io.formats import FORMATS, format_of
from lobofit.io.gltf import split, write_glb
from lobofit.io.indices import read_indices
from lobofit.io.joints import read_joints, read_weights
from lobofit.io.looks import features
from lobofit.io.npz import write_npz
from lobofit.io.output import Output
from lobofit.io.ply import write_ply
from lobofit.io.references import files_of
from lobofit.io.scenes import clip_lengths, read_scene
from lobofit.model.scene import Mesh
from lobofit.model.space import Placement
from pipeline.config.load import load_config
from tests.lobofit.io import making
from tests.lobofit.io.making import FACES, POINTS, STICK, UVS, lines

MEMORY, SECONDS = 3 << 29, 10  # of the process, and of CPU for one file
EXTRAS = {"USD": "pxr", "Alembic": "alembic3d"}
NUMBERS = [
    b"-1",
    b"0",
    b"1",
    b"3",
    b"99",
    b"65536",
    b"9999999",
    b"2147483648",
    b"1e99",
    b"1e-99",
    b"nan",
    b"inf",
    b"9" * 20,
]
VALUES = [
    None,
    True,
    -1,
    0,
    1,
    2,
    7,
    0.5,
    9_999_999,
    2**31,
    1e300,
    float("nan"),
    "",
    "a",
    [],
    [0],
    [[]],
    {},
    {"index": 0},
]


class TimeIsUp(BaseException):
    pass


def written(write):
    write(content := io.BytesIO())
    return content.getvalue()


def scene(path):
    files_of(Folder(path.parent), path.name, rigged=True)
    found = read_scene(path)
    clip_lengths(found)
    if found.mesh is not None:
        features(found.mesh)
        weights = np.eye(len(found.mesh.vertices), len(STICK.names))
        for kind in (kind for kind in FORMATS if kind.write and find_spec(EXTRAS.get(kind.name, "numpy"))):
            kind.write(Output("a" + kind.suffixes[0], "a", found.mesh, Placement(), found, STICK, lambda: weights))


def motion(path):
    found = load_motion(path)
    found.at(len(found) // 2)


def cache(path):
    frames = read_frames(path, 9)
    frames.read(0), frames.read(frames.count - 1)


def targets():
    """Each file's name, its sound content, and how it is read."""
    mesh, frames = Mesh.of(POINTS, FACES), np.random.default_rng(0).random((4, 9, 3)).astype("f4")
    concave = [[0, 2, 8, 4, 6, 3], [0, 1, 4]]
    obj = "mtllib a.mtl\no top\n" + lines("v ", np.hstack([POINTS, POINTS])) + lines("vt ", UVS) + "vn 0 0 1\n"
    obj += "usemtl m\ng a b\nf 1/1/1 3/3/1 9/9/1 5/5/1 7/7/1\nf -1/1 -2/1 \\\n-4/1\n"
    mtl = "newmtl m\nKd 1 0.5 0\nNs 250\nd 0.5\nmap_Kd -s 2 2 1 -o 0 1 -clamp on a.png\nmap_d -imfchan r a.png\n"
    glb = write_glb(
        mesh, STICK, np.eye(9, 15) + np.eye(9, 15, 6), "a", {"still": (30, np.array([STICK.transforms] * 3))}
    )
    rigged = split(glb)[0] | {"buffers": [{"uri": making.embedded(split(glb)[1])}]}
    copies = {"EXT_mesh_gpu_instancing": {"attributes": {"TRANSLATION": 0}}}
    looks = making.rich_gltf() | {"nodes": [{"mesh": 0, "scale": [-1, 1, 1]}, {"mesh": 0, "extensions": copies}]}
    colours = [("uchar", name) for name in ("red", "green", "blue", "alpha")]
    config = "out: o\ngarments:\n  g: {layers: [a.obj], source: a.glb}\navatars: {a: a.obj}\n"
    amass = {"poses": np.zeros((2, 66), "f4"), "trans": np.zeros((2, 3)), "mocap_framerate": np.array(60)}
    joints = {"Hips": [0, 1, 0], "Neck": {"position": [0, 2, 0], "parent": "Hips"}}
    stick = dict(zip(STICK.names, STICK.joints.tolist(), strict=True))
    optional = {}
    if find_spec("pxr"):
        with tempfile.TemporaryDirectory() as folder:
            rich = read_scene(making.save_gltf(Path(folder), **making.rich_gltf()))
        files = format_of("a.usda").write(Output("a.usda", "a", rich.mesh, Placement(), rich, STICK, None))
        optional["a.usda"] = re.sub(rb"@.*@", b"@a.png@", files["a.usda"]), scene
    if find_spec("alembic3d"):
        optional["a.abc"] = making.alembic_sequence(range(2, 6)), lambda path: (scene(path), cache(path))
    return optional | {
        "a.obj": (obj, scene),
        "a.mtl": (mtl + "bump -bm 2 a.png\n", lambda path: scene(path.with_name("a.obj"))),
        "a.png": (making.image([[making.RED] * 2] * 2), lambda path: scene(path.with_name("a.obj"))),
        "a.ply": (write_ply(mesh.with_uvs([UVS[mesh.corners]]), "a.png"), scene),
        "text.ply": (making.ply(colours, (1, 2, 3, 4), faces=concave), scene),
        "a.off": (f"COFF\n9 2 0\n{lines('', np.hstack([POINTS, POINTS]))}6 0 2 8 4 6 3\n3 0 1 4\n", scene),
        "a.glb": (glb, scene),
        "looks.gltf": (json.dumps(looks), scene),
        "rigged.gltf": (json.dumps(rigged), lambda path: (scene(path), motion(path), load_avatar(path))),
        "a.bvh": (making.bvh(along=[0, 1, 0]), motion),
        "mesh.npz": (written(lambda out: write_npz(out, vertices=POINTS, faces=FACES, uvs=UVS[FACES])), scene),
        "amass.npz": (written(lambda out: write_npz(out, **amass)), motion),
        "cache.npz": (written(lambda out: write_npz(out, (frames.shape, frames), fps=np.array(30))), cache),
        "a.pc2": (written(lambda out: write_pc2(out, 4, 9, frames)), cache),
        "a.mdd": (struct.pack(">ii4f", 4, 9, 0, 0.04, 0.08, 0.12) + frames.astype(">f4").tobytes(), cache),
        "joints.json": (json.dumps(joints), read_joints),
        "stick.json": (json.dumps(stick), lambda path: load_avatar(path.with_name("a.off"), joints=path)),
        "joints.obj": (lines("v ", POINTS[:3]) + "l 1 2\nl 2 3\n", read_joints),
        "weights.txt": ("1 0 0.5\n0 1 0.5\n", lambda path: read_weights(path, 3, 2)),
        "fit.txt": ("0 1 2\n5\n", lambda path: read_indices(str(path), Garment(POINTS, FACES))),
        "a.yaml": (config + "fast: {margin: 0.1}\nshard: 0/2\n", load_config),
    }


def places(tree):
    for key in range(len(tree)) if isinstance(tree, list) else tree if isinstance(tree, dict) else ():
        yield tree, key
        yield from places(tree[key])


def changed_tree(raw, rng):
    """JSON that is still JSON, with one value dropped, replaced, or copied from elsewhere."""
    found = list(places(tree := json.loads(raw)))
    (owner, key), (other, name) = rng.choices(found, k=2)
    if rng.random() < 0.2:
        del owner[key]
    else:
        owner[key] = copy.deepcopy(rng.choice(VALUES) if rng.random() < 0.8 else other[name])
    return json.dumps(tree).encode()


def changed_bytes(raw, rng):
    at, rows, numbers = rng.randrange(len(raw)), raw.splitlines(True), list(re.finditer(rb"\d+", raw))
    row, word = rng.randrange(len(rows)), struct.pack(rng.choice("<>") + "i", rng.choice([-1, 0, 2**16, 2**31 - 1]))
    if numbers and rng.random() < 0.4:
        found, new = rng.choice(numbers), rng.choice(NUMBERS)
        new = new[: len(found[0])].rjust(len(found[0])) if b"\0" in raw else new  # a binary file's offsets must hold
        return raw[: found.start()] + new + raw[found.end() :]
    return rng.choice(
        [
            raw[: at + 1],
            raw[:at] + rng.randbytes(2) + raw[at + 2 :],
            raw[: at % 64 & ~3] + word + raw[(at % 64 & ~3) + 4 :],
            raw[: at + 1] + raw[at + 9 :],
            raw[:at] + raw[at // 2 :],
            b"".join(rows[:row] + rows[row + 1 :]) or b"\n",
            b"".join(rows[:row] + [rng.choice(rows)[-2000:]] * rng.choice([1, 300]) + rows[row:]),
        ]
    )


def zip_with(raw, rng):
    """An archive whose checksums hold, with one member changed."""
    with zipfile.ZipFile(io.BytesIO(raw)) as old, zipfile.ZipFile(content := io.BytesIO(), "w") as new:
        chosen = rng.choice(old.namelist())
        for name in old.namelist():
            new.writestr(
                zipfile.ZipInfo(name), changed_bytes(old.read(name), rng) if name == chosen else old.read(name)
            )
    return content.getvalue()


def mutated(name, raw, rng):
    whole = {".gltf": changed_tree, ".json": changed_tree, ".npz": zip_with}.get(Path(name).suffix)
    change = whole if whole and rng.random() < 0.8 else changed_bytes
    for _ in range(rng.choice([1, 1, 2])):
        raw = change(raw, rng)
    return raw


def outcome(read, path):
    signal.setitimer(signal.ITIMER_PROF, SECONDS)
    try:
        read(path)
        return "read"
    except InputError as error:
        return "refused" if str(error) else "an InputError with no words"
    except (Exception, TimeIsUp):
        return traceback.format_exc(-4)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def time_is_up(*_):
    raise TimeIsUp


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the samples to mutate; by default all")
    parser.add_argument("--rounds", type=int, default=100, help="for each sample")
    parser.add_argument("--seed", default="0")
    parser.add_argument("--keep", type=Path, help="a folder for the files that fail")
    options, faults = parser.parse_args(), 0
    samples = {name: (raw.encode() if isinstance(raw, str) else raw, read) for name, (raw, read) in targets().items()}
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
    signal.signal(signal.SIGPROF, time_is_up)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        for name, (raw, _) in samples.items():
            Path(folder, name).write_bytes(raw)
        for name in options.names or samples:
            (raw, read), path, counts = samples[name], Path(folder, name), {"read": 0, "refused": 0}
            read(path)
            for number in range(options.rounds):
                path.write_bytes(mutated(name, raw, random.Random(f"{options.seed}/{name}/{number}")))
                if (found := outcome(read, path)) in counts:
                    counts[found] += 1
                    continue
                faults += 1
                print(f"FAULT in {name}, seed {options.seed}, round {number}:\n{found}", file=sys.stderr)
                if options.keep:
                    shutil.copytree(folder, options.keep / f"{name}-{options.seed}-{number}", dirs_exist_ok=True)
            path.write_bytes(raw)
            print(f"{name}: {counts['read']} read, {counts['refused']} refused", flush=True)
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
