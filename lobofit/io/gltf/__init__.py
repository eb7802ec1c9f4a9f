"""glTF, GLB and VRM."""

from lobofit.io.gltf.document import Document, references, split
from lobofit.io.gltf.read import read_gltf
from lobofit.io.gltf.write import write_glb

__all__ = ["Document", "read_gltf", "references", "split", "write_glb"]
