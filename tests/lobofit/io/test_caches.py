import io
import struct

import numpy as np
import pytest

from lobofit import InputError
from lobofit.io.caches import read_frames, write_pc2
from lobofit.io.npz import write_npz
from lobofit.io.obj import write_obj
from lobofit.model.motion import Clip, Motion
from lobofit.model.scene import Mesh
from lobofit.model.space import Placement
from lobofit.prepare.sequence import AnimatedSource
from lobofit.prepare.timing import resample_caches
from lobofit.rig.animated import AnimatedAvatar
from tests.lobofit.io.making import FACES, POINTS, STICK, listed, save, usd, usd_mesh


def cached(folder, kind, frames, fps=30):
    """A square whose Z is the number of its frame."""
    shapes, path = (
        np.array([POINTS + np.array([0, 0, frame]) for frame in frames], "f4"),
        folder / f"{frames[0]}.{kind}",
    )
    if kind == "pc2":
        write_pc2(content := io.BytesIO(), len(frames), 9, shapes, frames[0], frames[1] - frames[0])
        save(path, content.getvalue())
    elif kind == "mdd":
        numbers = np.concatenate([np.divide(frames, fps), shapes.ravel()])
        save(path, struct.pack(">ii", len(frames), 9) + numbers.astype(">f4").tobytes())
    elif kind == "npz":
        with path.open("wb") as file:
            write_npz(file, (shapes.shape, shapes), fps=np.array(fps / (frames[1] - frames[0])))
    elif kind == "usdc":
        pytest.importorskip("pxr")
        samples = "".join(f"{frame}: {listed(shape)},\n" for frame, shape in zip(frames, shapes, strict=True))
        body = usd_mesh(points=POINTS[:3], faces=[[0, 1, 2]], name="Body")
        usd(path, body + usd_mesh(f"point3f[] points.timeSamples = {{\n{samples}}}"), f"timeCodesPerSecond = {fps}")
    else:
        for frame, shape in zip(frames, shapes, strict=True):
            save(path / f"take2_{frame + 8}.obj", write_obj(Mesh.of(shape, FACES)))
    return read_frames(path, 9)


def played(*caches, offset=None, start=0, fps=30, body=None):
    """The first frame of a clip of nine that the caches go with, and what each shows from there on."""
    motion = Motion(STICK, Clip(None, 8 / 30, 30, start / 30), Placement(), fps)
    performance, timed = resample_caches(AnimatedSource(AnimatedAvatar(None, motion, cache=body)), caches, offset)
    return performance.offset, *([round(c.read(k)[0, 2], 3) for k in range(c.count)] for c in timed if c)


@pytest.mark.parametrize("kind", ["pc2", "mdd", "npz", "usdc", "folder"])
@pytest.mark.parametrize("step", [1, 2, 4])
def test_every_cache_format_lasts_as_long_as_its_clip_however_sparse(tmp_path, kind, step):
    cache = cached(tmp_path, kind, range(0, 9, step))
    assert cache.read(1) == pytest.approx(POINTS + np.array([0, 0, step]))
    assert played(cache) == (0, [*range(9)])


@pytest.mark.parametrize("kind", ["pc2", "mdd", "usdc"])
def test_a_cache_starts_where_its_file_says_unless_told(tmp_path, kind):
    late, early = cached(tmp_path, kind, range(4, 9)), cached(tmp_path, kind, range(-2, 9))
    assert played(late) == (4, [4, 5, 6, 7, 8]) and played(late, offset=0) == (0, [4, 5, 6, 7, 8])
    assert played(late, start=1)[0] == 3 and played(early) == (-2, [*range(-2, 9)])
    assert played(early, None, late) == (4, [4, 5, 6, 7, 8], [4, 5, 6, 7, 8])


def test_uneven_samples_subframes_and_other_rates(tmp_path):
    assert played(cached(tmp_path, "usdc", [0, 1, 5, 5.5, 8])) == (0, [*range(9)])
    assert played(cached(tmp_path, "pc2", np.arange(0, 8.5, 0.5))) == (0, [*range(9)])
    assert played(cached(tmp_path, "usdc", range(17), fps=60)) == (0, [*range(0, 17, 2)])


def test_a_sample_for_each_frame_goes_frame_by_frame_whatever_the_header(tmp_path):
    assert played(cached(tmp_path, "pc2", range(1, 10))) == (0, [*range(1, 10)])
    assert played(cached(tmp_path, "usdc", range(1001, 1010), fps=24)) == (0, [*range(1001, 1010)])
    assert played(cached(tmp_path, "pc2", range(0, 9, 2)), fps=15) == (0, [0, 2, 4, 6, 8])
    sparse = cached(tmp_path, "pc2", range(6, 24, 2))
    assert played(sparse, body=sparse) == (0, [*range(6, 24, 2)])


def test_bad_caches_name_the_cause(tmp_path):
    cached(tmp_path, "pc2", range(4)), cached(tmp_path, "folder", range(4))
    with pytest.raises(InputError, match="9 vertices, and the mesh has 12"):
        read_frames(tmp_path / "0.pc2", 12).read(0)
    (tmp_path / "0.folder" / "take2_9.obj").unlink()
    with pytest.raises(InputError, match="gap between them, from 9 to 9"):
        read_frames(tmp_path / "0.folder", 9)
