"""A direct sparse solver made of dense products, which a GPU does for a whole batch at once.

The unknowns are partitioned into subdomains that are coupled only through an interface. With the subdomains' interiors
first, the matrix is [A C; Cᵀ G], where A is block diagonal. For the right-hand side [f; g], the solution [u; v] is

    v = S⁻¹ (g - (A⁻¹C)ᵀ f),    u = A⁻¹ f - A⁻¹C v,    where S = G - Cᵀ A⁻¹ C is the Schur complement.

Each block of A is inverted densely. So is S, unless it is large: then it is partitioned in turn.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.tensors import to_device, to_host
from lobofit.constants.numerics import Substructuring


def substructured(matrix: sparse.csr_array, points: Array, device: torch.device) -> Callable[[Tensor], Tensor]:
    """A solver for (B, V, ...) right-hand sides, given a symmetric positive definite matrix on (V, 3) points.

    cuBLAS chooses its order of summation by the operands' shapes. So that a row's result does not depend on the batch,
    the right-hand sides are solved in blocks of a fixed width, padded with zeros.
    """
    inverse = _inverse(matrix, points, device, Substructuring.MAX_DOMAIN)
    block_width = Substructuring.BLOCK_COLUMNS

    def solve(right: Tensor) -> Tensor:
        rows, count = right.shape[:2]
        columns = right.reshape(rows, count, -1).transpose(0, 1).reshape(count, -1)
        width = columns.shape[1]
        if width % block_width:
            columns = torch.nn.functional.pad(columns, (0, -width % block_width))
        solutions = [inverse(block.contiguous()) for block in columns.split(block_width, 1)]
        columns = (torch.cat(solutions, 1) if len(solutions) > 1 else solutions[0])[:, :width]
        return columns.reshape(count, rows, -1).transpose(0, 1).contiguous().view(right.shape)

    return solve


def _inverse(
    matrix: sparse.csr_array, points: Array, device: torch.device, max_domain: int
) -> Callable[[Tensor], Tensor]:
    """A function that applies the inverse to (V, N) columns, by subdomains of up to `max_domain` unknowns."""
    count = matrix.shape[0]
    entries = matrix.tocoo()
    row, column = entries.coords
    if count <= max(Substructuring.MAX_DENSE, max_domain):
        return _dense((count, count), (row, column), entries.data, device).inverse().matmul

    # Partition. Of two coupled unknowns in different subdomains, the one in the later subdomain joins the interface.
    domain = np.zeros(count, int)
    for number, members in enumerate(_bisect(points, np.arange(count), max_domain)):
        domain[members] = number
    domains = domain.max() + 1
    on_interface = np.zeros(count, bool)
    on_interface[row[domain[row] > domain[column]]] = True
    on_interface[0] = True  # so that there is an interface, even between separate pieces
    interface = np.flatnonzero(on_interface)
    interior = np.flatnonzero(~on_interface)
    slot = np.zeros(count, int)  # each unknown's index within the interface, or within its subdomain's interior
    slot[interface] = np.arange(len(interface))
    slot[interior] = _ranks(domain[interior])
    size = slot[interior].max(initial=0) + 1
    members = np.full((domains, size), count)  # each subdomain's interior, padded with a dummy unknown
    members[domain[interior], slot[interior]] = interior

    # A⁻¹, as (domains, size, size) blocks, with ones on the diagonal for the padding.
    in_a = ~on_interface[row] & ~on_interface[column]
    indices = domain[row[in_a]], slot[row[in_a]], slot[column[in_a]]
    blocks = _dense((domains, size, size), indices, entries.data[in_a], device)
    inverses = (blocks + torch.diag_embed(to_device(1.0 * (members == count), device))).inverse()

    # C and A⁻¹C, as blocks too. A block's columns are its subdomain's boundary: the interface unknowns that it touches.
    in_c = ~on_interface[row] & on_interface[column]
    keys, entry_keys = np.unique(domain[row[in_c]] * count + slot[column[in_c]], return_inverse=True)
    key_domains, key_slots = np.divmod(keys, count)
    key_ranks = _ranks(key_domains)
    boundaries = np.zeros((domains, key_ranks.max(initial=0) + 1), int)
    boundaries[key_domains, key_ranks] = key_slots
    indices = domain[row[in_c]], slot[row[in_c]], key_ranks[entry_keys]
    couplings = _dense((domains, size, boundaries.shape[1]), indices, entries.data[in_c], device)
    responses = inverses @ couplings

    # S, and its inverse.
    pairs = tuple(index.ravel() for index in np.broadcast_arrays(boundaries[:, :, None], boundaries[:, None]))
    correction = sparse.coo_array((to_host(couplings.mT @ responses).ravel(), pairs), shape=(len(interface),) * 2)
    schur = sparse.csr_array(matrix[interface][:, interface] - correction)
    solve_interface = _inverse(schur, points[interface], device, 2 * max_domain)

    # Each interface unknown's positions in the flattened `boundaries`, padded with a dummy, to sum by gathering.
    occurrence = _ranks(key_slots)
    gathers = np.full((len(interface), occurrence.max(initial=0) + 1), boundaries.size)
    gathers[key_slots, occurrence] = key_domains * boundaries.shape[1] + key_ranks
    positions = np.where(on_interface, members.size + slot, domain * size + slot)  # of each unknown in [u; v]
    member_index, interface_index, boundary_index, gather_index, output_index = (
        to_device(index, device) for index in (members, interface, boundaries, gathers, positions)
    )

    def solve(right: Tensor) -> Tensor:
        dummy = right.new_zeros(1, right.shape[1])
        f = torch.cat([right, dummy])[member_index]
        loads = torch.cat([(responses.mT @ f).flatten(0, 1), dummy])[gather_index].sum(1)
        v = solve_interface(right[interface_index] - loads)
        u = (inverses @ f).baddbmm_(responses, v[boundary_index], alpha=-1)
        del f  # so that the two copies below do not raise the peak of memory
        return torch.cat([u.flatten(0, 1), v])[output_index]

    return solve


def _dense(shape: tuple[int, ...], indices: tuple[Array, ...], values: Array, device: torch.device) -> Tensor:
    """A tensor of zeros, with (N,) values at the positions that `indices` gives, as one (N,) array for each axis."""
    dense = torch.zeros(shape, dtype=torch.float64, device=device)
    dense[tuple(to_device(index, device) for index in indices)] = to_device(values, device)
    return dense


def _bisect(points: Array, members: Array, max_size: int) -> list[Array]:
    """Recursive coordinate bisection: split `members` at the median of their longest axis, to at most `max_size`."""
    if len(members) <= max_size:
        return [members]
    positions = points[members]
    axis = np.ptp(positions, axis=0).argmax()
    halves = np.array_split(members[positions[:, axis].argsort(kind="stable")], 2)
    return [part for half in halves for part in _bisect(points, half, max_size)]


def _ranks(groups: Array) -> Array:
    """(N,) for each of (N,) labels, the number of earlier items with the same label."""
    order = groups.argsort(kind="stable")
    ranks = np.empty(len(groups), int)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks
