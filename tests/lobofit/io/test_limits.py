"""Each limit is met from a header or a count, before the data is held. Small limits stand in for the real ones."""

import io
import json
import os
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest

from lobofit import InputError
from lobofit.errors import reading
from lobofit.io.caches import read_frames
from lobofit.io.formats import check_size
from lobofit.io.scenes import read_scene
from lobofit.model.limits import LIMITS
from tests.lobofit.io.making import POINTS, bvh, gltf, lines, ply, save, usd, usd_mesh


def npz(**shapes):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for key, shape in shapes.items():
            with archive.open(f"{key}.npy", "w") as member:
                np.lib.format.write_array_header_1_0(member, {"descr": "<f4", "fortran_order": False, "shape": shape})
    return content.getvalue()


def shown_often(count, nodes):
    whole = gltf(nodes=[{"mesh": 0, "translation": [k, 0, 0]} for k in range(nodes)])
    whole["accessors"][0] = {"componentType": 5126, "type": "VEC3", "count": count}
    return json.dumps(whole)


PAST = [
    ("a.ply", ply().replace("vertex 9", "vertex 10000001"), 10**8, "vertices"),
    ("a.ply", ply().replace("face 8", "face 20000001"), 10**8, "triangles"),
    ("a.off", "OFF\n10000001 1 0\n", 10**8, "vertices"),
    ("a.stl", b"binary".ljust(80) + struct.pack("<I", 4 * 10**6), 84 + 2 * 10**8, "vertices"),
    ("a.bvh", bvh().replace("Frames: 3", "Frames: 1000001"), 10**8, "frames"),
    ("a.bvh", "ROOT a {\n" + "JOINT b { }\n" * 5000, 0, "joints"),
    ("a.bvh", "ROOT a {\n" * 300, 0, "levels of nesting"),
    ("a.npz", npz(vertices=(10**7 + 1, 3), faces=(1, 3)), 0, "vertices"),
    ("a.npz", npz(poses=(10**6 + 1, 156)), 0, "frames"),
    ("a.gltf", shown_often(10**6, 11), 0, "vertices"),
    ("a.gltf", shown_often(9, 4097), 0, "joints"),
    ("a.obj", lines("v ", POINTS) + "f" + " 1 2 3" * 3334, 0, "corners in one polygon"),
    ("a.obj", "f" + " 1" * 5_000_000, 0, "bytes in one line"),
    ("a.obj", "v 0 0 0\n", 2**31 + 1, "bytes"),
    ("a.pc2", struct.pack("<12siiffi", b"POINTCACHE2", 1, 9, 0, 1, 10**6 + 1), 0, "frames"),
    ("a.mdd", struct.pack(">ii", 1, 10**7 + 1), 0, "vertices"),
]


def refusal(path):
    """What is said, and the most memory that was held."""
    tracemalloc.start()
    try:
        with pytest.raises(InputError) as caught, reading(path):
            read_frames(path, 9) if path.suffix in (".pc2", ".mdd") else read_scene(path)
        return str(caught.value), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("name", "start", "size", "limit"), PAST, ids=[f"{row[0]} {row[3]}" for row in PAST])
def test_input_past_a_limit_is_refused_unread(tmp_path, name, start, size, limit):
    path = save(tmp_path / name, start)
    os.truncate(path, size or path.stat().st_size)  # sparse: it takes no room
    said, held = refusal(path)
    path.unlink()
    assert f"{limit}, and the limit is {LIMITS[limit]:,}" in said and held < 5e7


@pytest.mark.parametrize("line", [b"v 0 0 0\n", b"  v\t0 0 0\r", "v 0 0 0\r\n".encode("utf-16-le")])
def test_an_objs_lines_are_counted_before_they_are_parsed(tmp_path, monkeypatch, line):
    monkeypatch.setitem(LIMITS, "vertices", 1000)
    monkeypatch.setattr("lobofit.io.obj.Statements", None)
    assert "1,001 vertices, and the limit" in refusal(save(tmp_path / "a.obj", line * 1001))[0]
    monkeypatch.setitem(LIMITS, "triangles", 1000)
    assert "1,002 triangles" in refusal(save(tmp_path / "a.obj", "f 1/1 2/2  3/3 4/4 # a quad\r\n" * 501))[0]


def test_usd_is_held_to_the_limits_and_only_caches_may_be_of_any_size(tmp_path, monkeypatch):
    check_size("a.pc2", 2**40)
    with pytest.raises(InputError, match="limit"):
        check_size("a.usd", 2**40)
    pytest.importorskip("pxr")
    monkeypatch.setitem(LIMITS, "vertices", 10)
    assert "18 vertices" in refusal(usd(tmp_path / "a.usdc", both := usd_mesh() + usd_mesh(name="Other")))[0]
    assert "18 vertices" in refusal(save(tmp_path / "a.usda", f"#usda 1.0\n{both} never parsed"))[0]
