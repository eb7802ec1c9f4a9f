"""Values that are drawn at random: `{one_of: [...]}` and `{between: [a, b]}`, anywhere within a key's value."""

from collections.abc import Iterator
from typing import Any

from lobofit.errors import InputError
from lobofit.model.fabric import fabric_of
from manifests.schema import digest

ONE_OF = "one_of"
BETWEEN = "between"
_DIGITS = 6  # significant, of a drawn number. A row records exactly the value that it was made with.


def is_draw(tree: Any) -> bool:
    return isinstance(tree, dict) and (ONE_OF in tree or BETWEEN in tree)


def has_draws(tree: Any) -> bool:
    return is_draw(tree) or any(has_draws(item) for _, item in _items(tree))


def _items(tree: Any) -> list[tuple[Any, Any]]:
    if isinstance(tree, dict):
        return list(tree.items())
    return list(enumerate(tree)) if isinstance(tree, list) else []


def _rebuilt(tree: Any, items: dict[Any, Any]) -> Any:
    """A mapping or a list with these items. Any other value has none."""
    if isinstance(tree, dict):
        return items
    return list(items.values()) if isinstance(tree, list) else tree


def checked(tree: Any, is_material: bool, path: tuple[str, ...] = ()) -> Any:
    """The value with well-formed draws, in which every range is of two numbers in SI units.

    A range between two lists, mappings or fabrics becomes a range for each item. An error continues the key's name.
    """
    key = "".join(f".{step}" for step in path)
    if not is_draw(tree):
        return _rebuilt(tree, {name: checked(item, is_material, (*path, name)) for name, item in _items(tree)})
    kind = ONE_OF if ONE_OF in tree else BETWEEN
    values = tree[kind]
    if len(tree) > 1:
        hint = ". To draw a preset and change its values, put the draw under base" * is_material
        raise InputError(f"{key}: {kind} cannot be combined with {next(name for name in tree if name != kind)}{hint}")
    if not isinstance(values, list) or not values or None in values or (kind == BETWEEN and len(values) != 2):
        wanted = "a list of two values, such as [0, 1]" if kind == BETWEEN else "a list of values, none of them null"
        raise InputError(f"{key}.{kind}: give {wanted}")
    if kind == ONE_OF:
        return {ONE_OF: [checked(value, is_material, path) for value in values]}
    if is_material and path and path[-1] != "base":
        values = [getattr(fabric_of({path[-1]: end}, key=""), path[-1]) for end in values]
    elif is_material:
        values = [vars(fabric_of(end, key=f"{key}.{BETWEEN}")) for end in values]
    low, high = values
    if isinstance(low, float) and isinstance(high, float) and low > high:
        raise InputError(f"{key}.{BETWEEN}: {low:g} is more than {high:g}. Give the lower one first")
    return _ranges(low, high, f"{key}.{BETWEEN}")


def _ranges(low: Any, high: Any, key: str) -> Any:
    if isinstance(low, float) and isinstance(high, float):
        return {BETWEEN: sorted([low, high])}
    lows = dict(_items(low))
    highs = dict(_items(high))
    if not lows or lows.keys() != highs.keys():
        raise InputError(f"{key}: give two numbers, or two lists or mappings of numbers with the same items")
    return _rebuilt(low, {name: _ranges(lows[name], highs[name], key) for name in lows})


def cases(tree: Any) -> Iterator[Any]:
    """Values with no draws, among which are every choice and both ends of every range. The first has each first."""
    if is_draw(tree):
        for value in tree.get(ONE_OF) or tree[BETWEEN]:
            yield from cases(value)
        return
    each = {name: list(cases(item)) for name, item in _items(tree)}
    for number in range(max(map(len, each.values()), default=1)):
        yield _rebuilt(tree, {name: values[number % len(values)] for name, values in each.items()})


def drawn(tree: Any, *names: object) -> Any:
    """The value with each draw made, uniformly. A draw is a hash of `names` and its place in the value.

    A choice is by rendezvous hashing: the option with the smallest hash wins. So the options' order does not matter,
    and a new option changes only the draws that it wins. One that is listed twice has two chances.
    """
    if not is_draw(tree):
        return _rebuilt(tree, {name: drawn(item, *names, name) for name, item in _items(tree)})
    if options := tree.get(ONE_OF):
        hashes = [digest(*names, option, options[:k].count(option)) for k, option in enumerate(options)]
        return drawn(options[hashes.index(min(hashes))], *names, ONE_OF)
    low, high = tree[BETWEEN]
    value = low + (high - low) * (int(digest(*names), 16) / 2**64)
    return min(max(float(f"{value:.{_DIGITS}g}"), low), high)
