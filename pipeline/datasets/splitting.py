"""Which split each row is in, if any. `where` has no say, so datasets of one run never leak to each other."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from manifests.schema import ACCEPTED, FAILED, Row
from manifests.snapshot import Snapshot
from manifests.splits import SPLITS, hashed_split, split_of
from pipeline.config.outfits import owners
from pipeline.datasets.entries import earlier_pieces
from pipeline.datasets.partition import split_pieces
from pipeline.datasets.selection import Scan, whole_outfits
from pipeline.where import Where
from pipeline.words import counted

_KINDS = ("garment", "avatar", "pose")
SPLIT_COLUMNS = (*_KINDS, "avatar_hash")  # that a row's split follows from
# For rows with no `piece_hash`: from garments' names, the pieces of those that can be found.
EarlierPieces = Callable[[Collection[str]], Mapping[str, set[str]]]


@dataclass(frozen=True)
class Splitting:
    by: str = "avatar"
    shares: tuple[float, ...] = (0.8, 0.1, 0.1)
    seed: int = 0
    hold_out: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if len(self.shares) != len(SPLITS) or not (min(self.shares) >= 0 and 0 < sum(self.shares) < float("inf")):
            raise InputError("--splits: give three shares that are zero or more, such as 0.8 0.1 0.1.")
        if not sum(self.drawn_shares):
            raise InputError("--splits: with --hold-out, train or validation needs a share, for the other rows.")

    @property
    def drawn_shares(self) -> tuple[float, ...]:
        """Those of the rows that are not held out."""
        return (*self.shares[:-1], 0) if self.hold_out else self.shares


class Splitter:
    def __init__(self, splitting: Splitting, current: Scan, every: Scan, earlier: EarlierPieces) -> None:
        """`current` scans the rows that the config names, and `every` all."""
        self._splitting = splitting
        named = _named(every, splitting.hold_out)
        self._held = {kind: {name for own in named.values() for name in own[kind]} for kind in _KINDS}
        avatars = _distinct(every, ["avatar", "pose", "avatar_hash"]) if self._held["avatar"] else []
        # An animated avatar that is named for its clip stands for that motion: its body may have other clips.
        self._held_bodies = {
            body for name, pose, body in avatars if body and name in self._held["avatar"] and name != pose
        }
        needs_pieces = splitting.by == "garment" or self._held["garment"]
        pieces = _pieces(current, every, earlier) if needs_pieces else {}
        held_pieces: set[str] = set()
        for given, own in named.items():
            outfits = [pieces[name] for name in own["garment"] if name in pieces]
            picks_a_piece = splitting.by != "garment" and not any(given in owners(name) for name in own["garment"])
            held_pieces |= _held_pieces(outfits, picks_a_piece)
        self._like_held = {name for name, own in pieces.items() if own & held_pieces}
        self._garments: dict[str, str | None] = {}
        if splitting.by == "garment":
            others = {name: own for name, own in pieces.items() if name not in self._like_held}
            self._garments = self._by_garment(others, current)

    @classmethod
    def of_run(cls, run: Snapshot, splitting: Splitting) -> "Splitter":
        return cls(splitting, run.current, run.scan, partial(earlier_pieces, run.folder))

    def _by_garment(self, pieces: Mapping[str, set[str]], current: Scan) -> dict[str, str | None]:
        """Garments with accepted rows decide their pieces' splits. The others follow."""
        shares = self._splitting.drawn_shares
        seed = self._splitting.seed
        accepted = _distinct(partial(whole_outfits, current, where=Where.of([f"status={ACCEPTED}"])), ["garment"])
        splits = split_pieces((pieces[name] for (name,) in accepted if name in pieces), shares, seed)
        found: dict[str, str | None] = {}
        for name, own in sorted(pieces.items()):
            known = {splits[piece] for piece in own if piece in splits} or {hashed_split(min(own), shares, seed)}
            found[name] = known.pop() if len(known) == 1 else None
            if split := found[name]:
                splits.update(dict.fromkeys(own, split))
        return found

    def split(self, row: Row) -> str | None:
        """None if it is left out: it has pieces in two splits, or shares a piece or its body with what is held out."""
        if any(row[kind] in self._held[kind] for kind in _KINDS):
            return "test"
        if row["garment"] in self._like_held or row["avatar_hash"] in self._held_bodies:
            return None
        if self._splitting.by == "garment":
            return self._garments.get(row["garment"])
        return split_of(row, "avatar", self._splitting.drawn_shares, self._splitting.seed)

    def splits(self, table: pa.Table) -> Array:
        """(N,) for a table with SPLIT_COLUMNS, with "" for a row that is left out."""
        keys = list(zip(*(table[name].to_pylist() for name in SPLIT_COLUMNS), strict=True))
        found = {key: self.split(dict(zip(SPLIT_COLUMNS, key, strict=True))) or "" for key in set(keys)}
        return np.array([found[key] for key in keys], object)


@dataclass
class Tally:
    rows: Counter[str] = field(default_factory=Counter)  # by split
    left_out: Counter[str] = field(default_factory=Counter)  # rows, by garment
    garments: set[str] = field(default_factory=set)  # left out or not

    def kept(self, table: pa.Table, splitter: Splitter) -> pa.Table:
        """Count a table's rows, and give those that are in a split."""
        splits = splitter.splits(table)
        self.rows.update(filter(None, splits))
        self.left_out.update(table["garment"].filter(splits == "").to_pylist())
        self.garments.update(table["garment"].unique().to_pylist())
        return table.filter(splits != "")

    def omission(self, splitting: Splitting) -> str:
        """A sentence on what is left out."""
        causes = ["have pieces in two splits"] * (splitting.by == "garment")
        causes += ["share a piece or a body with what is held out"] * bool(splitting.hold_out)
        outfits = f"{len(self.left_out):,} of {counted(len(self.garments), 'outfit')}"
        return f"Left out: {outfits} ({counted(self.left_out.total(), 'row')}), which {', or '.join(causes)}."


def _distinct(scan: Scan, columns: Sequence[str]) -> set[tuple[Any, ...]]:
    groups = (table.group_by(columns).aggregate([]) for table in scan(columns))
    return {key for table in groups for key in zip(*(table[name].to_pylist() for name in columns), strict=True)}


def _named(scan: Scan, hold_out: Sequence[str]) -> dict[str, dict[str, set[str]]]:
    """What each name stands for, by kind: an entry's for all its members. One that nothing has may be a pattern."""
    names = {kind: [name for (name,) in _distinct(scan, [kind])] if hold_out else [] for kind in _KINDS}
    named: dict[str, dict[str, set[str]]] = {}
    members: dict[str, list[tuple[str, str]]] = defaultdict(list)
    for kind in _KINDS:
        for name in names[kind]:
            for owner in owners(name):
                members[owner].append((kind, name))
    for given in hold_out:
        found = members.get(given) or [(kind, n) for kind in _KINDS for n in names[kind] if fnmatchcase(n, given)]
        if not found:
            raise InputError(f"--hold-out: no garment, avatar or pose is named {given!r}, or matches it as a pattern.")
        named[given] = {kind: {name for own_kind, name in found if own_kind == kind} for kind in _KINDS}
    return named


def _held_pieces(outfits: Sequence[set[str]], picks_a_piece: bool) -> set[str]:
    """Those that training must not see. `*+tee` picks the top alone: its bottoms are in every other outfit too."""
    common = set.intersection(*outfits) if picks_a_piece and outfits else set()
    return common or set().union(*outfits)


def _pieces(current: Scan, every: Scan, earlier: EarlierPieces) -> dict[str, set[str]]:
    """Each garment's, with those of its overrides. A garment whose pieces cannot be found is one piece."""
    columns = ["garment", "status", "piece_hash", "garment_hash"]
    rows = _distinct(current, columns)
    named = {name for name, *_ in rows}
    rows |= {row for row in _distinct(every, columns) if row[0] not in named}
    pieces: dict[str, set[str]] = defaultdict(set)
    unknown: dict[str, set[str]] = defaultdict(set)
    for name, status, piece, whole in rows:
        if status != FAILED:
            (pieces if piece else unknown)[name].add(piece or whole or name)
    found = earlier(unknown.keys()) if unknown else {}
    for name, wholes in unknown.items():
        pieces[name] |= found.get(name, wholes)
    return dict(pieces)
