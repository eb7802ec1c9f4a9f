import gc
import weakref

from lobofit import method
from pipeline.planning.plan import TILE
from tests.support import QUICK, command, write_config


def test_a_worker_lets_go_of_all_but_its_last_garments(assets, tmp_path, monkeypatch):
    """With no help from the collector of cycles, which does not see how large their arrays are."""
    count = TILE + 3
    for k in range(count):
        (tmp_path / f"skirt{k}.obj").write_text(f"# {k}\n" + (assets / "bottoms/short.obj").read_text())
    garments = {"all": {"mesh": "skirt*.obj", "source": assets / "model.glb"}}
    on_device = []
    on_host = []

    def fit(source, *more, real=method.fit):
        on_device.append(weakref.ref(source))
        on_host.append(weakref.ref(source.garment))
        return real(source, *more)

    monkeypatch.setattr(method, "fit", fit)
    gc.disable()
    try:
        assert command("run", write_config(tmp_path, assets, own_garments=garments, **QUICK)) == 0
        for references in (on_device, on_host):
            assert [reference() is not None for reference in references] == [False] * 3 + [True] * TILE
    finally:
        gc.enable()
