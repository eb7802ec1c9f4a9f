"""Reading and writing glTF 2.0, in its .gltf, .glb and .vrm forms."""

from lobofit.io.gltf.document import MATERIAL_EXTENSIONS, Document, references, split
from lobofit.io.gltf.read import read_gltf
from lobofit.io.gltf.write import encode, encode_animation, write_glb

__all__ = [
    "MATERIAL_EXTENSIONS",
    "Document",
    "encode",
    "encode_animation",
    "read_gltf",
    "references",
    "split",
    "write_glb",
]
