"""An exact sparse solve made of dense products, which a GPU does for a whole batch at once.

The mesh is cut into domains that touch only through an interface. Each domain is inverted densely, which leaves the
interface's Schur complement. That is inverted densely too, or cut again if it is large.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.tensors import to_device, to_host

DENSE = 6000  # unknowns up to which one inverse is used: 288 MB
DOMAIN = 400  # and the most in a domain
# cuBLAS picks its order of summing by the shape. So that a row's result does not depend on the batch, every
# product has this many columns.
_COLUMNS = 192
_Columns = Callable[[Tensor], Tensor]  # (V, _COLUMNS) to the same


def substructured(matrix: sparse.csr_array, points: Array, device: torch.device) -> Callable[[Tensor], Tensor]:
    inverse = _inverse(matrix, points, device, DOMAIN)

    def solve(right: Tensor) -> Tensor:
        rows, count = right.shape[:2]
        columns = right.reshape(rows, count, -1).transpose(0, 1).reshape(count, -1)
        width = columns.shape[1]
        if width % _COLUMNS:
            columns = torch.nn.functional.pad(columns, (0, -width % _COLUMNS))
        solved = [inverse(block.contiguous()) for block in columns.split(_COLUMNS, 1)]
        columns = (torch.cat(solved, 1) if len(solved) > 1 else solved[0])[:, :width]
        return columns.reshape(count, rows, -1).transpose(0, 1).contiguous().view(right.shape)

    return solve


def _inverse(matrix: sparse.csr_array, points: Array, device: torch.device, most: int) -> _Columns:
    count, entries = matrix.shape[0], matrix.tocoo()
    row, column = entries.coords
    if count <= max(DENSE, most):
        return _dense((count, count), (row, column), entries.data, device).inverse().matmul
    domain = np.zeros(count, int)
    for number, members in enumerate(_bisected(points, np.arange(count), most)):
        domain[members] = number
    outer = np.zeros(count, bool)
    outer[row[domain[row] > domain[column]]] = True
    outer[0] = True  # so that there is an interface, even between separate pieces
    interface, interior = np.flatnonzero(outer), np.flatnonzero(~outer)
    slot, domains = np.zeros(count, int), domain.max() + 1
    slot[interface], slot[interior] = np.arange(len(interface)), _ranks(domain[interior])
    members = np.full((domains, slot[interior].max(initial=0) + 1), count)  # padded with a spare unknown
    members[domain[interior], slot[interior]] = interior

    inner, coupling = ~outer[row] & ~outer[column], ~outer[row] & outer[column]
    size = members.shape[1]
    blocks = _dense(
        (domains, size, size), (domain[row[inner]], slot[row[inner]], slot[column[inner]]), entries.data[inner], device
    )
    inverses = (blocks + torch.diag_embed(to_device(1.0 * (members == count), device))).inverse()
    # Each domain's own list of the interface's unknowns that it touches.
    touching, local = np.unique(domain[row[coupling]] * count + slot[column[coupling]], return_inverse=True)
    owner, touched = np.divmod(touching, count)
    rank = _ranks(owner)
    rims = np.zeros((domains, rank.max(initial=0) + 1), int)
    rims[owner, rank] = touched
    place = domain[row[coupling]], slot[row[coupling]], rank[local]
    couplings = _dense((domains, size, rims.shape[1]), place, entries.data[coupling], device)
    spreads = inverses @ couplings
    pairs = (index.ravel() for index in np.broadcast_arrays(rims[:, :, None], rims[:, None]))
    through = sparse.coo_array((to_host(couplings.mT @ spreads).ravel(), tuple(pairs)), shape=(len(interface),) * 2)
    schur = sparse.csr_array(matrix[interface][:, interface] - through)
    solve_interface = _inverse(schur, points[interface], device, 2 * most)

    # The places in `rims` that name each unknown of the interface, padded with a spare one.
    order = _ranks(touched)
    gathers = np.full((len(interface), order.max(initial=0) + 1), rims.size)
    gathers[touched, order] = owner * rims.shape[1] + rank
    final = np.where(outer, members.size + slot, domain * size + slot)
    members_, interface_, rims_, gathers_, final_ = (
        to_device(i, device) for i in (members, interface, rims, gathers, final)
    )

    def solve(right: Tensor) -> Tensor:
        spare = right.new_zeros(1, right.shape[1])
        inside = torch.cat([right, spare])[members_]
        loads = torch.cat([(spreads.mT @ inside).flatten(0, 1), spare])[gathers_].sum(1)
        on_interface = solve_interface(right[interface_] - loads)
        inside = (inverses @ inside).baddbmm_(spreads, on_interface[rims_], alpha=-1)
        return torch.cat([inside.flatten(0, 1), on_interface])[final_]

    return solve


def _dense(shape: tuple[int, ...], places: tuple[Array, ...], values: Array, device: torch.device) -> Tensor:
    dense = torch.zeros(shape, dtype=torch.float64, device=device)
    dense[tuple(to_device(index, device) for index in places)] = to_device(values, device)
    return dense


def _bisected(points: Array, members: Array, most: int) -> list[Array]:
    """Halve along the longest side, until no part has more than `most`."""
    if len(members) <= most:
        return [members]
    own = points[members]
    halves = np.array_split(members[own[:, np.ptp(own, axis=0).argmax()].argsort(kind="stable")], 2)
    return [part for half in halves for part in _bisected(points, half, most)]


def _ranks(groups: Array) -> Array:
    """Each item's place among those of its group."""
    order = groups.argsort(kind="stable")
    ranks = np.empty(len(groups), int)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks
