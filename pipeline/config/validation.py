"""From a tree of text to the schema's dataclasses, by pydantic."""

import os
import posixpath
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields, is_dataclass
from difflib import get_close_matches
from functools import cache, partial
from typing import Annotated, Any, NamedTuple, TypeVar, get_args, get_origin, get_type_hints

import omegaconf
from pydantic import (
    BeforeValidator,
    OnErrorOmit,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    WrapValidator,
    with_config,
)
from typing_extensions import TypedDict  # pydantic refuses typing's before Python 3.12

from lobofit.errors import InputError
from lobofit.model.fabric import Fabric, fabric_of
from lobofit.model.settings import FIT_EXCEPT, FIT_REGIONS, INDEX_SUFFIXES
from manifests.storage import Place, is_remote
from pipeline.config import draws
from pipeline.config.schema import DRAWN_KEYS
from pipeline.config.text import Typed

T = TypeVar("T")
_NODES: dict[type, Any] = {bool: omegaconf.BooleanNode, int: omegaconf.IntegerNode, float: omegaconf.FloatNode}


def validate(kind: type[T], tree: dict[str, Any], folder: str) -> tuple[T, list[str]]:
    """The dataclass, with paths resolved against `folder`, and every fault as `key: cause`.

    A faulty key keeps its default, so that the later checks can report their faults in the same message.
    """
    try:
        return TypeAdapter(_rules(kind, False)).validate_python(tree, context=folder), []
    except ValidationError as failure:
        faults = [_message(error, kind) for error in failure.errors()]
    return TypeAdapter(_rules(kind, True)).validate_python(tree, context=folder), faults


def _message(error: Any, root: type) -> str:
    key = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in error["loc"] if step != "[key]")[1:]
    value = error["input"]
    if isinstance(cause := error.get("ctx", {}).get("error"), InputError):  # ours, which continues the key
        return f"{key}{cause}"
    if error["type"] == "extra_forbidden":
        return f"{key}: unknown key. {_hint(error['loc'][-1], value, root)}"
    shown = "nothing" if value is None else repr(value)[:60]
    return f"{key}: {shown} {error['msg'].replace('Input should be', 'is not')}"


def _hint(name: str, known: list[str], root: type) -> str:
    """An unknown key is a real one in the wrong place, or else a misspelling."""
    if places := [place + name for place, kind in _places(root) if name in _known(kind)]:
        return f"Did you mean {' or '.join(places)}?"
    nearest = get_close_matches(name, known, 1)
    return f"Did you mean {nearest[0]}?" if nearest else f"Known here: {', '.join(known)}"


def _places(root: type) -> Iterator[tuple[str, type]]:
    """The top level and the entries right under it, each with the prefix of its keys."""
    yield "the top-level ", root
    for name, hint in get_type_hints(root).items():
        place, kind = (f"{name}.NAME.", get_args(hint)[1]) if get_origin(hint) is dict else (f"{name}.", hint)
        if isinstance(kind, type) and is_dataclass(kind):
            yield place, kind


def _known(kind: Any) -> dict[str, Any]:
    """A dataclass's keys, each with its metadata."""
    return {field.name: field.metadata for field in fields(kind) if field.name != "typed"}


def _rules(hint: Any, lenient: bool) -> Any:
    """A field's type, annotated with how text becomes it. If `lenient`, faulty items and keys are left out."""
    origin = get_origin(hint)
    arguments = get_args(hint)
    if origin is Annotated:
        return Annotated[_rules(arguments[0], lenient), *arguments[1:]]
    if type(None) in arguments:
        return _rules(arguments[0], lenient) | None
    if origin is list:
        return Annotated[origin[_item(arguments[0], lenient)], BeforeValidator(_as_list)]
    if origin is dict:
        return Annotated[origin[arguments[0], _item(arguments[1], lenient)], BeforeValidator(lambda value: value or {})]
    if hint is Fabric:
        return Annotated[Any, BeforeValidator(lambda value: fabric_of(value, key=""))]
    if is_dataclass(hint):
        return Annotated[Any, BeforeValidator(partial(_entry, hint, lenient))]
    return Annotated[hint, BeforeValidator(partial(_scalar, hint))]


def _item(hint: Any, lenient: bool, drawn_key: str | None = None) -> Any:
    rules = _rules(hint, lenient)
    if drawn_key:
        rules = Annotated[rules, WrapValidator(partial(_with_draws, drawn_key))]
    return OnErrorOmit[rules] if lenient else rules  # type: ignore[misc, valid-type]


class _AsTyped(NamedTuple):
    first: Any  # the first value that it can have
    typed: Any


def _with_draws(key: str, value: Any, validated: Any) -> Any:
    """Every value that could be drawn must be valid for the key."""
    if draws.has_draws(value):
        typed = draws.checked(_with_numbers(value), key == "material")
        first, *_ = map(validated, draws.cases(typed))
        return _AsTyped(first, typed)
    if key == "material" and value is not None:
        return _AsTyped(validated(value), _with_numbers(value))
    return validated(value)


def _with_numbers(tree: Any) -> Any:
    if isinstance(tree, dict):
        return {key: _with_numbers(value) for key, value in tree.items()}
    return list(map(_with_numbers, tree)) if isinstance(tree, list) else _scalar(float, tree)


@cache
def _keys(kind: Any, lenient: bool) -> TypeAdapter[Any]:
    """The validator of a dataclass's keys. The schema's classes bound this cache."""
    types = get_type_hints(kind, include_extras=True)
    drawn = DRAWN_KEYS if types.pop("typed", None) else ()
    hints = {name: _item(hint, lenient, name if name in drawn else None) for name, hint in types.items()}
    strict = with_config({"strict": True, "allow_inf_nan": False, "extra": "ignore" if lenient else "forbid"})
    return TypeAdapter(strict(TypedDict(kind.__name__, hints, total=False)))  # type: ignore[operator]


def _entry(kind: Any, lenient: bool, value: Any, info: ValidationInfo) -> Any:
    """A dataclass from a mapping, from null, or from the name of its main file alone."""
    known = _known(kind)
    if isinstance(value, str) and known.keys() & {"mesh", "motion"}:
        value = {"mesh" if "mesh" in known else "motion": value}
    if isinstance(value, dict):
        value = dict(_resolved(name, item, known, str(info.context)) for name, item in value.items())
    values = _keys(kind, lenient).validate_python({} if value is None else value, context=info.context)
    if typed := {name: item.typed for name, item in values.items() if isinstance(item, _AsTyped)}:
        values |= {name: values[name].first for name in typed} | {"typed": typed}
    return kind(**values)


def _resolved(name: str, value: Any, known: dict[str, Any], folder: str) -> tuple[str, Any]:
    """A key and its value, with a path made absolute. An unknown key gets the known ones, for its message."""
    if name not in known:
        return name, list(known)
    if not isinstance(value, str):
        return name, value
    if "or_file" in known[name]:
        path = _absolute(value, folder)
        # The suffix counts too, so that a wrong path is not taken for a part's name.
        if value.lower().endswith(INDEX_SUFFIXES) or Place(path.removeprefix(FIT_EXCEPT)).is_whole():
            return known[name]["or_file"], path
    return name, _absolute(value, folder) if value and "path" in known[name] else value


def _absolute(text: str, folder: str) -> str:
    name = text.removeprefix(FIT_EXCEPT)
    if text in FIT_REGIONS or is_remote(name):
        return text
    base = os.getcwd() if isinstance(text, Typed) else folder
    path = posixpath.normpath(posixpath.join(base, os.path.expanduser(name.replace("\\", "/"))))
    return FIT_EXCEPT + path if text.startswith(FIT_EXCEPT) else path


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _scalar(kind: type, value: Any) -> Any:
    """Text as OmegaConf reads a number or a switch. What it cannot read is left for pydantic to refuse."""
    if not isinstance(value, str):
        return value
    interpolated = "${" in value or value == "???"
    if kind in _NODES and not interpolated and not (kind is bool and value.isdigit() and value not in "01"):
        with suppress(omegaconf.ValidationError):
            return _NODES[kind](value.strip())._value()
    return str(value)
