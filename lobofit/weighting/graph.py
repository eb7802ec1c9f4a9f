"""The coarse meshes of all of an outfit's layers as one graph. Weights are fitted on it, and then upsampled."""

from dataclasses import dataclass

import numpy as np

from lobofit.backend.arrays import Array, norm
from lobofit.constants.weighting import WeightGraph
from lobofit.prepare.garment import PreparedGarment
from lobofit.prepare.weights import cloth_weights
from lobofit.weighting.influences import limit_influences


@dataclass(frozen=True, eq=False)
class CoarseGraph:
    """A graph of C nodes, which are some of the W vertices of the outfit's welded mesh."""

    outfit: PreparedGarment  # with its wearer as its source
    fine_weights: Array  # (W, J) transferred from the skin
    clusters: Array  # (W,) the node that stands for each vertex
    vertex_ids: Array  # (C,) the vertex that each node is
    neighbourhood_weights: Array  # (C, J) the transferred weights, smoothed over a wide radius
    edges: Array  # (E, 2) of the coarse meshes, with their links and ties
    pairs: Array  # (K, 2) nodes of sheets that lie on each other: pleats, linings and layers
    pair_gaps: Array  # (K,) the least distance between those sheets, in metres

    @classmethod
    def of(cls, outfit: PreparedGarment) -> "CoarseGraph":
        body = outfit.source
        weights = cloth_weights(body.standard.inverse()(outfit.copy.vertices), outfit.copy.faces, body)
        clusters = np.full(len(weights), -1)
        by_layer = []
        first_node = 0
        for layer in outfit.layers:
            sheet = layer.coarse.sheet
            vertex_ids = layer.vertex_ids[layer.proxy.samples]
            neighbourhood = sheet.diffusion(WeightGraph.NEIGHBOURHOOD)(weights[vertex_ids]).clip(0)
            edges = first_node + np.vstack([sheet.edges, sheet.links, layer.coarse.ties.pairs()])
            # A vertex that two layers share keeps the inner layer's node.
            nodes = first_node + layer.proxy.clusters
            clusters[layer.vertex_ids] = np.where(clusters[layer.vertex_ids] < 0, nodes, clusters[layer.vertex_ids])
            ties = layer.fine.ties
            outer, inner = layer.connections.pairs().T
            pairs = np.vstack([nodes[ties.pairs()], np.column_stack([nodes[outer], clusters[inner]])])
            gaps = np.concatenate([norm(ties.offsets(layer.fine.sheet.vertices)), layer.connection_lengths])
            by_gap = gaps.argsort(kind="stable")
            closest = by_gap[np.unique(pairs[by_gap], axis=0, return_index=True)[1]]
            edges = np.unique(np.sort(edges), axis=0)
            by_layer.append((vertex_ids, neighbourhood, edges, pairs[closest], gaps[closest]))
            first_node += len(sheet)
        vertex_ids, neighbourhood, edges, pairs, gaps = map(np.concatenate, zip(*by_layer, strict=True))
        return cls(outfit, weights, clusters, vertex_ids, neighbourhood, edges, pairs, gaps)

    @property
    def points(self) -> Array:
        """(C, 3) in standard space."""
        return self.outfit.copy.vertices[self.vertex_ids]

    @property
    def weights(self) -> Array:
        """(C, J) transferred from the skin."""
        return self.fine_weights[self.vertex_ids]

    def upsample(self, weights: Array, joints: Array) -> list[Array]:
        """(V, J) weights for each layer's original vertices, from the nodes' (C, K) weights on K of the joints.

        The nodes' corrections are diffused onto the transferred weights. A shared vertex takes the inner layer's.
        """
        outfit = self.outfit
        upsampled = np.zeros(self.fine_weights.shape)
        first_nodes = np.cumsum([len(layer.proxy.samples) for layer in outfit.layers])[:-1]
        for layer, targets in zip(outfit.layers[::-1], np.split(weights, first_nodes)[::-1], strict=True):
            proxy = layer.proxy
            smooth = proxy.fine.diffusion(WeightGraph.UPSAMPLING_RADIUS * proxy.spacing)
            fine = self.fine_weights[layer.vertex_ids][:, joints]
            # Pieces that move rigidly with the skin keep the skin's weights, and so their shape.
            targets = np.where(layer.pieces.stiff[:, None], fine[proxy.samples], targets)
            for _ in range(WeightGraph.UPSAMPLING_PASSES):
                fine += smooth((targets - fine[proxy.samples])[proxy.clusters])
            upsampled[np.ix_(layer.vertex_ids, joints)] = limit_influences(fine.clip(0))
        return np.split(limit_influences(outfit.extension(upsampled)), outfit.vertex_starts[1:-1])
