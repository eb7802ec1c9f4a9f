"""A pattern finds the user's files, and not what runs and exports have written among them."""

import shutil

from pipeline.config.load import load_config
from tests.support import command, write_config


def test_a_pattern_passes_over_results_unless_it_names_their_folder(small, assets):
    assert command("export", small / "out", small / "set") == 0
    for name in ("skirts/plain.obj", "out/bodies/mine.obj", "mine.npz"):
        (small / name).parent.mkdir(exist_ok=True)
        shutil.copy(assets / "skirt.obj", small / name)

    def matches(pattern):
        garments = {"g": {"mesh": pattern, "source": assets / "model.glb"}}
        return [*load_config(write_config(small, assets, own_garments=garments)).garments]

    assert matches("**/*.obj") == ["g/out/bodies/mine", "g/skirts/plain"]
    assert matches("**/*.npz") == ["g/mine"]
    assert len(matches("*/results/**/*.obj")) == len(matches("out/results/**/*.obj")) == 2
