"""An outfit's coarse meshes as one graph, which weights are fitted on and then spread from."""

from dataclasses import dataclass

import numpy as np

from lobofit.backend.arrays import Array, norm
from lobofit.prepare.garment import PreparedGarment
from lobofit.prepare.weights import cloth_weights
from lobofit.weighting.influences import four_of

_AROUND = 0.1  # metres of cloth whose joints a vertex may take up
_SPREADING, _PASSES = 0.5, 3  # of the spacing; and how often what the coarse vertices still lack is spread


@dataclass(frozen=True, eq=False)
class Net:
    outfit: PreparedGarment  # with its wearer as its source
    fine_weights: Array  # (W, J) from the skin alone
    kept: Array  # (C,) the outfit's vertex that each of ours is
    owners: Array  # (W,) ours for each of the outfit's
    around: Array  # (C, J) the mean of the weights nearby
    edges: Array  # (E, 2)
    pairs: Array  # (K, 2) vertices of sheets that lie on each other: pleats, linings and layers
    pair_gaps: Array  # (K,)

    @classmethod
    def of(cls, outfit: PreparedGarment) -> "Net":
        body, copy = outfit.source, outfit.copy
        weights = cloth_weights(body.standard.inverse()(copy.vertices), copy.faces, body)
        owners, parts, start = np.full(len(weights), -1), [], 0
        for layer in outfit.layers:
            sheet, kept, own = layer.coarse.sheet, layer.vertex_ids[layer.proxy.samples], start + layer.proxy.clusters
            owners[layer.vertex_ids] = np.where(owners[layer.vertex_ids] < 0, own, owners[layer.vertex_ids])
            ties, under = layer.fine.ties, layer.connections.pairs()
            pairs = np.vstack([own[ties.pairs()], np.column_stack([own[under[:, 0]], owners[under[:, 1]]])])
            gaps = np.concatenate([norm(ties.offsets(layer.fine.sheet.vertices)), layer.connection_lengths])
            nearest = (order := gaps.argsort(kind="stable"))[np.unique(pairs[order], axis=0, return_index=True)[1]]
            edges = start + np.vstack([sheet.edges, sheet.links, layer.coarse.ties.pairs()])
            around = sheet.diffusion(_AROUND)(weights[kept]).clip(0)
            parts.append((kept, around, np.unique(np.sort(edges), axis=0), pairs[nearest], gaps[nearest]))
            start += len(sheet)
        kept, *others = map(np.concatenate, zip(*parts, strict=True))
        return cls(outfit, weights, kept, owners, *others)

    @property
    def points(self) -> Array:
        return self.outfit.copy.vertices[self.kept]

    @property
    def weights(self) -> Array:
        return self.fine_weights[self.kept]

    def spread(self, weights: Array, joints: Array) -> list[Array]:
        """(V, J) for each layer's own vertices, from (C, len(joints)). A stitch goes with the inner layer."""
        outfit, fine = self.outfit, np.zeros(self.fine_weights.shape)
        starts = np.cumsum([len(layer.proxy.samples) for layer in outfit.layers])[:-1]
        for layer, wanted in zip(outfit.layers[::-1], np.split(weights, starts)[::-1], strict=True):
            own, proxy = self.fine_weights[layer.vertex_ids][:, joints], layer.proxy
            smooth = proxy.fine.diffusion(_SPREADING * proxy.spacing)
            # Shoes, hats and gloves keep the skin's weights, and so their shape.
            wanted = np.where(layer.pieces.stiff[:, None], own[proxy.samples], wanted)
            for _ in range(_PASSES):
                own += smooth((wanted - own[proxy.samples])[proxy.clusters])
            fine[np.ix_(layer.vertex_ids, joints)] = four_of(own.clip(0))
        return np.split(fine[outfit.copy.index], outfit.vertex_starts[1:-1])
