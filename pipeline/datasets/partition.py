"""Sharing pieces among splits so that few outfits have pieces in two: a partition of a hypergraph with a small cut."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lobofit.backend.arrays import Array
from manifests.schema import digest
from manifests.splits import SPLITS, hashed_split

_PRIORITY = [SPLITS.index(name) for name in ("train", "test", "validation")]  # where not all can have an outfit
_TRIES = 64  # outfits that a search tries at each step
_SLACK = 0.5  # of a split's share, by which it may miss that if no outfit is then lost


def split_pieces(outfits: Iterable[Collection[str]], shares: Sequence[float], seed: int) -> dict[str, str]:
    """Each piece's split. `shares` are of the pieces, and each split with a share has a whole outfit if it can.

    Outfits that share pieces form connected components. A small one goes whole to the split of its hash, so it stays
    there as a run grows. The large ones are cut.
    """
    ordered = sorted({tuple(sorted(outfit)) for outfit in outfits}, key=lambda outfit: digest(seed, outfit))
    if not ordered:
        return {}
    pieces, columns = np.unique([piece for outfit in ordered for piece in outfit], return_inverse=True)
    starts = np.cumsum([0, *map(len, ordered)])
    worn = sparse.csr_array((np.ones(len(columns), np.int64), columns, starts))  # (outfits, pieces)
    fractions = np.array(shares) / sum(shares)
    asked = [split for split in _PRIORITY if fractions[split]]
    largest = max(asked, key=lambda split: fractions[split])

    count, components = connected_components(worn.T @ worn, directed=False)
    is_one_outfit = np.bincount(components[columns[starts[:-1]]], minlength=count) == 1
    is_small = is_one_outfit | (np.bincount(components) <= fractions[asked].min() * len(pieces))
    names = pieces[np.unique(components, return_index=True)[1]].tolist()
    homes = np.array([SPLITS.index(hashed_split(name, shares, seed)) for name in names])
    homes[~is_small] = largest
    _fill_empty(homes, is_small, asked, np.argsort([digest(seed, name) for name in names]))

    splits = homes[components]
    uncut = ~is_small[components]
    quotas = fractions * uncut.sum()
    others = [split for split in asked if split != largest]
    empty = [split for split in others if split not in homes]
    for split in others:
        whole = worn[np.flatnonzero(worn @ ~uncut == 0)]
        waiting = sum(_PRIORITY.index(other) > _PRIORITY.index(split) for other in empty)
        taken = _cut(whole, quotas[split], split in empty, 1 + waiting)
        if waiting and split in empty and not taken.any():
            taken = _cut(whole, quotas[split], True, 1)
        splits[taken] = split
        uncut &= ~taken
    return {piece: SPLITS[split] for piece, split in zip(pieces.tolist(), splits.tolist(), strict=True)}


def _fill_empty(homes: Array, movable: Array, asked: Sequence[int], order: Array) -> None:
    """Move a component to each empty split from the fullest, if that has another or comes later in `asked`."""
    for place, split in enumerate(asked):
        sizes = np.bincount(homes, minlength=len(SPLITS))
        can_go = movable & ((sizes[homes] > 1) | np.isin(homes, asked[place + 1 :]))
        spare = order[can_go[order]]
        if not sizes[split] and len(spare):
            homes[spare[sizes[homes[spare]].argmax()]] = split


class _Cut(NamedTuple):
    size: int  # pieces taken
    lost: int  # outfits with pieces on both sides


def _cut(worn: sparse.csr_array, quota: float, needed: bool, to_leave: int) -> Array:
    """(P,) true for about `quota` pieces, by greedy growth. The others keep `to_leave` outfits that share no piece.

    Each step completes the outfit that gains most for each piece that it adds. A piece's gain is the outfits that
    lack only it, less the untouched outfits that have it. If `needed`, one outfit is taken whatever the quota.
    """
    sizes = np.diff(worn.indptr)
    missing = sizes
    taken = np.zeros(worn.shape[1], bool)
    order: list[int] = []
    cuts = [] if needed else [_Cut(0, 0)]
    while len(order) < (1 + _SLACK) * quota and missing.any():
        untouched = missing == sizes
        gains = (worn.T @ ((missing == 1).astype(int) - untouched)) * ~taken
        # Summed over several pieces, an outfit's own loss is counted for each, and its own gain for none.
        own = (missing > 1) * (1 + (missing - 1) * untouched)
        candidates = np.flatnonzero(missing)
        scores = (worn @ gains + own)[candidates] / missing[candidates]
        for outfit in candidates[np.argsort(-scores, kind="stable")[:_TRIES]]:
            with_it = taken | _pieces_of(worn, outfit)
            if _has_disjoint(worn, with_it, to_leave):
                break
        else:
            break
        order += np.flatnonzero(with_it & ~taken).tolist()
        taken = with_it
        missing = worn @ (~taken).astype(int)
        cuts.append(_Cut(len(order), int(((missing > 0) & (missing < sizes)).sum())))

    def cost(cut: _Cut) -> tuple[bool, float, int]:
        error = abs(cut.size - quota)
        return bool(cut.lost) or error > _SLACK * quota, error, cut.lost

    return np.isin(np.arange(len(taken)), order[: min(cuts, key=cost, default=_Cut(0, 0)).size])


def _pieces_of(worn: sparse.csr_array, outfit: int) -> Array:
    """(P,) true for its pieces."""
    found = np.zeros(worn.shape[1], bool)
    found[worn.indices[worn.indptr[outfit] : worn.indptr[outfit + 1]]] = True
    return found


def _has_disjoint(worn: sparse.csr_array, barred: Array, count: int) -> bool:
    """Whether so many outfits share no piece, and have none that is barred. Those of the rarest pieces are tried."""
    is_free = worn @ barred == 0
    if count == 1 or not is_free.any():
        return bool(is_free.any())
    free = np.flatnonzero(is_free)
    overlaps = (worn @ (worn.T @ is_free))[free]
    tried = free[np.argsort(overlaps, kind="stable")[:_TRIES]]
    return any(_has_disjoint(worn, barred | _pieces_of(worn, outfit), count - 1) for outfit in tried)
