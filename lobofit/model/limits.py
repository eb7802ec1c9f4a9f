"""The most that one input may hold."""

from lobofit.errors import InputError

LIMITS = {
    "vertices": 10_000_000,
    "triangles": 20_000_000,
    "corners in one polygon": 10_000,
    "joints": 4_096,
    "frames": 1_000_000,
    "levels of nesting": 256,
    "bytes": 2**31,
    "bytes in one line": 2**22,
    "pixels in a texture": 8_192**2,
}


def within_limit(count: float, of: str) -> None:
    """Call before allocating."""
    if not 0 <= count <= LIMITS[of]:
        raise InputError(f"it declares {count:,} {of}, and the limit is {LIMITS[of]:,}. Export less, or a sound copy.")
