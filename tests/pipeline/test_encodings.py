"""A name in a config matches the same name in a mesh or a list, however each file was saved."""

import re

import pytest

from manifests.storage import Place
from pipeline.config.load import load_config
from pipeline.planning.listed import records
from pipeline.planning.reading import read_garments

ENCODINGS = ["latin-1", "cp1252", "utf-8", "utf-8-sig", "utf-16"]


@pytest.mark.parametrize("config_encoding", ["cp1252", "utf-8", "utf-16"])
@pytest.mark.parametrize("mesh_encoding", ENCODINGS)
def test_a_part_matches_the_configs_name(assets, model, skirt, tmp_path, mesh_encoding, config_encoding):
    geometry = re.findall(r"(?m)^(?:v|vt|f) .*", (assets / "skirt.obj").read_text())
    geometry.insert(-1, "g Gürtel")
    (tmp_path / "skirt.obj").write_bytes("\n".join(geometry).encode(mesh_encoding))
    config = (
        f"out: out\navatars:\n  tall: {assets}/tall.glb\n"
        f"garments:\n  skirt:\n    mesh: skirt.obj\n    source: {assets}/model.glb\n    rigid: [Gürtel]\n"
    )
    (tmp_path / "c.yaml").write_bytes(config.encode(config_encoding))
    (layer,) = load_config(tmp_path / "c.yaml").garments["skirt"].layers
    (garment,) = read_garments([layer.mesh], model, layer)
    assert list(garment.mesh.groups) == list(layer.rigid) == ["Gürtel"]
    assert garment.rigid.tolist() == sorted(skirt.mesh.corners[-skirt.mesh.sizes[-1] :])


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_list_keeps_its_names(tmp_path, encoding):
    (tmp_path / "a.csv").write_bytes("garment;avatar\r\nGürtel;Zoë\r\n".encode(encoding))
    assert list(records(Place(str(tmp_path / "a.csv")))) == [(2, {"garment": "Gürtel", "avatar": "Zoë"})]
