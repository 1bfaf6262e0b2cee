"""What `simjax solve` is pointed at: a ready problem, a problem in a Python file, or SMPS files."""

import ast
import difflib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import simjax as sj


class UsageError(Exception):
    """A mistake on the command line."""


def ready_problems() -> dict[str, Callable[..., sj.Problem]]:
    return {name: getattr(sj.problems, name) for name in sj.problems.__all__}


def _python_target(target: str) -> tuple[Path, str] | None:
    path, _, name = target.rpartition(":")
    if path.endswith(".py"):
        return Path(path), name
    return (Path(target), "problem") if target.endswith(".py") else None


def _load_attribute(path: Path, name: str) -> Any:
    specification = importlib.util.spec_from_file_location("simjax_user_model", path)
    if not path.is_file() or specification is None or specification.loader is None:
        raise UsageError(f"there is no file {path}")
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    sys.path.insert(0, str(path.resolve().parent))  # as Python does for a script
    specification.loader.exec_module(module)
    if not hasattr(module, name):
        found = [key for key, value in vars(module).items() if isinstance(value, sj.Problem)]
        raise UsageError(
            f"{path} has no {name!r}" + (f"; its problems are {', '.join(found)}" if found else "")
        )
    return getattr(module, name)


def place_in_user_file(error: BaseException, target: str) -> str:
    """`"model.py, line 7: "` if the error passed through the user's file."""
    python = _python_target(target)
    if python is None:
        return ""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if Path(frame.filename).resolve() == python[0].resolve()]
    return f"{python[0]}, line {lines[-1]}: " if lines else ""


def maker_of(target: str) -> Callable[..., Any] | None:
    """The function that makes the problem, or None if `target` is an SMPS core file."""
    ready = ready_problems()
    if (name := target.replace("-", "_")) in ready:
        return ready[name]
    if python := _python_target(target):
        found = _load_attribute(*python)
        return found if callable(found) and not isinstance(found, sj.Model) else lambda: found
    if Path(target).exists():
        return None
    if any(mark in target for mark in "./\\"):
        raise UsageError(f"there is no file {target}")
    close = difflib.get_close_matches(name, ready, n=1)
    hint = f"did you mean {close[0]}?" if close else "`simjax list` names them"
    raise UsageError(f"there is no ready problem {target!r}; {hint}")


def options_of(maker: Callable[..., Any]) -> dict[str, Any]:
    """Each parameter that an option can set, with its default."""
    kinds = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return {name: p.default for name, p in inspect.signature(maker).parameters.items() if p.kind in kinds}


def literal(text: str) -> Any:
    """A number, a list or None if `text` spells one, and otherwise the text."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def build(maker: Callable[..., Any], options: dict[str, Any]) -> sj.Problem:
    for name, value in options.items():
        default = options_of(maker)[name]
        if isinstance(value, str) and isinstance(default, int | float | tuple | list):
            raise UsageError(f"--{name.replace('_', '-')} needs a value like {default!r}, got {value!r}")
    problem = maker(**options)
    if not isinstance(problem, sj.Problem):
        found = (
            "a model: write sj.Problem(model, x0)"
            if isinstance(problem, sj.Model)
            else type(problem).__name__
        )
        raise UsageError(f"the target must be an sj.Problem, or a function that returns one, got {found}")
    return problem
