"""Size limits on one input file, so that a damaged or huge file cannot exhaust memory."""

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
    """Raise an `InputError` unless 0 ≤ `count` ≤ `LIMITS[of]`. Call it before allocating that many items."""
    if not 0 <= count <= LIMITS[of]:
        raise InputError(f"it declares {count:,} {of}, and the limit is {LIMITS[of]:,}. Export less, or a sound copy.")
