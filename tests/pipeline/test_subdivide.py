import pytest

from lobofit import InputError, alter
from lobofit.io.caches import read_frames
from lobofit.io.scenes import read_scene
from pipeline.config.load import load_config
from pipeline.planning.inputs import Reader
from pipeline.planning.outfit_loading import loaded_outfit
from tests.support import QUICK, command, manifest, write_config


def entry(assets, **keys):
    return {"mesh": assets / "skirt.obj", "source": assets / "model.glb", **keys}


def test_a_run_writes_refined_rows_and_sequences_and_redoes_them_for_another_length(assets, skirt, tmp_path):
    cached = entry(assets, cache=assets / "skirt_walk.pc2", clip="walk", frames="0:2", subdivide=0.025)
    for length, more in [(0.025, {"sway": cached}), (0.02, {})]:
        garments = {"skirt": entry(assets, subdivide=length), **more}
        assert command("run", write_config(tmp_path, assets, own_garments=garments, **QUICK)) == 0
        rows = manifest(tmp_path / "out")
        counts = [len(read_scene(tmp_path / "out" / path).mesh.vertices) for path in rows.mesh]
        assert counts[0] == len(alter(skirt, subdivide=length).vertices)
        if more:
            (sequence,) = (tmp_path / "out" / "sequences").rglob("*layer0*.pc2")
            assert len(read_frames(sequence, counts[1]).read(1)) == counts[2] > len(skirt.vertices)


def test_each_frame_of_a_cache_keeps_its_points_and_gains_others_between_them(assets, skirt, tmp_path):
    def sequence(**keys):
        garments = {"sway": entry(assets, cache=assets / "skirt_walk.pc2", clip="walk", **keys)}
        config = load_config(write_config(tmp_path, assets, own_garments=garments))
        return loaded_outfit(Reader().input("sway", config.garments["sway"])).cached

    fine = sequence(subdivide=0.02)
    (coarse_points,), (points,) = sequence().vertices(5), fine.vertices(5)
    assert points[: len(skirt.vertices)] == pytest.approx(coarse_points) and len(points) > 2 * len(coarse_points)
    assert points == pytest.approx(fine.garments[0].refinements[0].linear(coarse_points), abs=0.005)


@pytest.mark.parametrize("length", [0, 7, "fine", True])
def test_nonsense_is_a_config_error(assets, tmp_path, length):
    with pytest.raises(InputError, match=r"garments\.skirt\.subdivide"):
        load_config(write_config(tmp_path, assets, own_garments={"skirt": entry(assets, subdivide=length)}))
