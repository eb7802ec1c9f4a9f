"""The geometric metrics of a batch of results, on their device."""

from math import pi
from typing import NamedTuple

from torch import Tensor

from lobofit.backend.tensors import marked, row_means, row_sums
from lobofit.batch.bodies import BodyBatch
from lobofit.batch.cloth_on_body import Fitted, Rest
from lobofit.collision.crossings import FaceTree, Pairs
from lobofit.constants.garment import OnSkin
from lobofit.mesh.differential import corner_angles, dihedral_angles
from lobofit.metrics.figure import Figure
from lobofit.metrics.seams import seam_gap
from lobofit.metrics.strain import strains
from lobofit.metrics.wear import Wear, standoff, swallowed


class Measured(NamedTuple):
    figures: list[dict[str, Tensor]]  # for each layer, (B,) values by their names in `Metrics`
    faults: list[dict[str, Tensor]]  # and for some of those, (B, W) true for the vertices most to blame
    crossed: Tensor  # (B, G) true for the faces that cross the body, their own layer or one under it

    def with_figures(self, **named: list[Tensor]) -> "Measured":
        more = [{name: layers[k] for name, layers in named.items()} for k in range(len(self.figures))]
        return self._replace(figures=[own | added for own, added in zip(self.figures, more, strict=True)])


def measure(rest: Rest, sources: BodyBatch, dressed: Tensor, bodies: BodyBatch, fitted: Fitted | None) -> Measured:
    """For (B, W, 3) outfits, in standard space. Poses have their rest fits, and are judged as worn by those."""
    tree, shape = FaceTree(dressed, rest.faces), (len(dressed), len(rest.faces))
    tangled, piercing = tree.self_crossings(), tree.body_crossings(bodies)
    through = marked(shape, piercing.rows, piercing.first[:, None])
    distances = [bodies.nearest(dressed[:, layer.layer.vertex_ids]).signed_distances for layer in rest.layers]
    source = Wear.of(rest, sources.rows)
    worn = Wear.of(fitted.rest, fitted.bodies.rows) if fitted else Wear(tree, distances, bodies.rows)
    found = Measured([], [], through.clone())
    for number, gaps in enumerate(distances):
        own, crossed = rest.face_layers == number, _crossed(tangled, len(dressed), rest.face_layers, number)
        inherited = _crossed(rest.crossings, len(rest.positions), rest.face_layers, number)
        inside = _inside(gaps < 0, rest.layers[number].fine.mesh.fans.faces[0], through[:, own])
        placed = {
            "penetration_ratio": Figure.of_layer(row_means(inside.double()), inside, rest, number),
            "standoff": standoff(rest, number, source, worn),
            "swallowed": swallowed(rest, number, source, worn),
            "seam_gap": seam_gap(rest, number, dressed, bodies.sizes),
        }
        figures = {
            "self_intersection_ratio": crossed.sum(1).double() / own.sum(),
            "source_self_intersection_ratio": inherited.sum(1).double() / own.sum(),
            "crossing_ratio": (through & own).sum(1).double() / own.sum(),
            **_shape_errors(rest, number, dressed, gaps, bodies.sizes),
            **(strains(rest, number, fitted.rest.positions, dressed) if fitted else {}),
            **{name: figure.values for name, figure in placed.items()},
        }
        found.figures.append({name: values.expand(len(dressed)) for name, values in figures.items()})
        found.faults.append({name: figure.worst for name, figure in placed.items()})
        found.crossed.logical_or_(crossed)
    return found


def _inside(behind: Tensor, faces: Tensor, crossing: Tensor) -> Tensor:
    """(B, V). A vertex whose face leads outside without crossing any skin is only behind an open or folded shell."""
    corners = behind[:, faces]
    rows, leading_out = (corners.any(2) & ~corners.all(2) & ~crossing).nonzero().unbind(1)
    return behind & ~marked(behind.shape, rows, faces[leading_out])


def _shape_errors(rest: Rest, number: int, dressed: Tensor, gaps: Tensor, sizes: Tensor) -> dict[str, Tensor]:
    """The fit error is NaN where nothing was tight."""
    layer = rest.layers[number]
    level, cloth = layer.fine, dressed[:, layer.layer.vertex_ids]
    hinges, faces = level.mesh.hinges, level.mesh.fans.faces
    bend = (dihedral_angles(cloth, hinges) - dihedral_angles(level.positions, hinges)).abs()
    shear = (corner_angles(cloth, faces) - corner_angles(level.positions, faces)).abs()
    misfits = ((gaps - level.signed_distances) * sizes[:, None] - layer.layer.host.ease).abs()
    tight = layer.fit & (level.signed_distances < OnSkin.TIGHT)
    return {
        "wrinkle_error": row_means(bend.minimum(2 * pi - bend)).rad2deg(),
        "shear_error": row_means(shear.flatten(1)).rad2deg(),
        "fit_error": row_sums(misfits * tight) / tight.sum(1),
    }


def _crossed(pairs: Pairs, rows: int, layers: Tensor, number: int) -> Tensor:
    """(rows, G) one layer's faces. A crossing between two layers counts against the outer, whose faces come later."""
    pairs = pairs.where(layers[pairs.second] == number)
    return marked((rows, len(layers)), pairs.rows, pairs.faces) & (layers == number)
