"""Read a TOML config, and say in the file's own terms what is wrong with it."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, TypeAdapter, ValidationError

from ..errors import InputError
from .schema import Config

_ADAPTER: TypeAdapter[Config] = TypeAdapter(Annotated[Config, Field(discriminator="study")])


def load_config(path: Path) -> Config:
    try:
        document = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}.") from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8, which TOML requires; save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from error
    document.setdefault("study", "regression")
    document.setdefault("title", path.stem)
    _inherit(document)
    return parse_config(document, path)


def parse_config(document: dict[str, Any], path: Path) -> Config:
    """Check a document in which nothing is left to inherit; `path` is for the messages."""
    try:
        return _ADAPTER.validate_python(document)
    except ValidationError as error:
        problems = dict.fromkeys(_describe(problem, document) for problem in error.errors())
        listing = "".join(f"\n  {problem}" for problem in problems)
        raise InputError(f"{path}:{listing}\nThe keys are listed in docs/experiments.md.") from None


def _inherit(document: dict[str, Any]) -> None:
    """Complete each method's own `model` and `training` with the config's other keys."""
    methods = document.get("methods")
    for method in methods.values() if isinstance(methods, dict) else ():
        for key in ("model", "training"):
            shared = document.get(key, {})
            own = method.get(key) if isinstance(method, dict) else None
            if isinstance(own, dict) and isinstance(shared, dict):
                method[key] = shared | own


def _describe(problem: Mapping[str, Any], document: dict[str, Any]) -> str:
    kind, context = problem["type"], problem.get("ctx", {})
    path = _key_path(problem["loc"][1:], document)
    if kind in ("extra_forbidden", "unexpected_keyword_argument"):
        return f"unknown key '{'.'.join(path)}'"
    if kind == "missing":
        return f"missing key '{'.'.join([*path, str(problem['loc'][-1])])}'"
    if kind.startswith("union_tag"):
        key = ".".join([*path, context["discriminator"].strip("'")])
        if kind == "union_tag_not_found":
            return f"missing key '{key}'"
        return f"'{key}' must be one of {context['expected_tags']}, not '{context['tag']}'"
    place = f"'{'.'.join(path)}': " if path else ""
    if kind == "value_error":
        return f"{place}{context['error']}"
    return f"{place}{problem['msg']}, not {problem['input']!r}"


def _key_path(location: tuple[str | int, ...], document: Any) -> list[str]:
    """The parts of a pydantic location that are keys of the file; the rest name union members."""
    path = []
    for part in location:
        is_key = isinstance(document, dict) and part in document
        is_index = isinstance(document, list) and isinstance(part, int) and part < len(document)
        if is_key or is_index:
            path.append(str(part))
            document = document[part]
    return path
