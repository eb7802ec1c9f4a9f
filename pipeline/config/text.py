"""YAML in which every value stays as typed, until the schema says what it is.

The usual loaders turn `no`, `0012` and `1.10` into other values, even when they are names.
"""

import re
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, ClassVar

import yaml

from lobofit.errors import InputError, parsing
from lobofit.io.files import decode, read_bytes

_MERGE = "tag:yaml.org,2002:merge"
_MOST_VALUES = 2_000_000  # aliases of aliases can make a small file enormous


class Typed(str):
    """Text from the command line, where paths are relative to the working folder."""


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        seen = set()
        for key in (key for key, _ in node.value if key.tag != _MERGE and isinstance(key, yaml.ScalarNode)):
            if key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"{key.value!r} is given twice", problem_mark=key.start_mark)
            seen.add(key.value)
            key.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver("tag:yaml.org,2002:null", re.compile(r"^(?:~|null|Null|NULL|)$"), ["~", "n", "N", ""])
_Loader.add_implicit_resolver(_MERGE, re.compile(r"^<<$"), ["<"])


def _parse(text: str, kind: type[str] = str) -> Any:
    budget = _MOST_VALUES

    def copied(value: Any) -> Any:
        nonlocal budget
        if (budget := budget - 1) < 0:
            raise InputError(f"it has over {_MOST_VALUES:,} values. Use patterns such as `bodies/*.glb`.")
        if isinstance(value, dict):
            return {str(key): copied(item) for key, item in value.items()}
        return list(map(copied, value)) if isinstance(value, list) else None if value is None else kind(value)

    try:
        return copied(yaml.load(text, _Loader))
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        starred = "alias" in f"{error.context} {error.problem}"
        way_out = 'Quote a pattern that starts with a star, as in "*.glb"' if starred else "Mend the YAML"
        raise InputError(f"{line}{error.problem}. {way_out}.") from None
    except yaml.YAMLError as error:
        raise InputError(f"it is not YAML ({' '.join(str(error).split())}).") from None


def read_tree(path: Path, overrides: Sequence[str]) -> dict[str, Any]:
    with parsing(path):
        text = re.sub(
            r"(?m)^[\t \xa0]+", lambda indent: indent[0].replace("\xa0", " ").expandtabs(2), decode(read_bytes(path))
        )
        if not isinstance(
            tree := _parse(re.sub(r"(?m)(?<=:)[\t\xa0]+|[\t\xa0]+(?=#|\r?$)", " ", text.rstrip("\x1a"))), dict
        ):
            raise InputError("it is not a mapping of keys to values. See the examples in `configs/`.")
    return overridden(tree, overrides)


def overridden(tree: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    for override in overrides:
        with parsing(override):
            key, equals, text = override.partition("=")
            if not equals:
                raise InputError("an override is key=value, such as workers=2.")
            names = key.split(".")
            here: Any = tree
            for depth, name in enumerate(names[:-1]):
                slot = _slot(here, names[: depth + 1])
                if not isinstance(entry := here[slot] if isinstance(here, list) else here.get(slot), dict | list):
                    file = "motion" if depth and names[0] == "poses" else "mesh"
                    here[slot] = {} if entry is None else {"base" if name == "material" else file: entry}
                here = here[slot]
            is_yaml = text[:1] in "[{'\"" or text in ("null", "~")
            here[_slot(here, names)] = _parse(text, Typed) if is_yaml else Typed(text)
    return tree


def _slot(within: Any, names: Sequence[str]) -> Any:
    """The last name, as a mapping's key or a list's index."""
    if not isinstance(within, list):
        return names[-1]
    if not (names[-1].isdecimal() and int(names[-1]) < len(within)):
        raise InputError(f"{names[-2]} is a list of {len(within)}. Give a number from 0 after it.")
    return int(names[-1])
