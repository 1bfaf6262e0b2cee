"""Keys for cached work, which change when a user's function would compute something else and do not keep it alive."""

import contextlib
import contextvars
import dataclasses
import enum
import threading
import types
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from simjax.compiling.host_draws import noticing
from simjax.compiling.snapshot import Snapshot

_MOST_KEPT = 1024
_BY_VALUE = (
    type(None), int, float, str, type, enum.Enum, np.generic, np.dtype, jax.sharding.Mesh, jax.tree_util.PyTreeDef,
)  # fmt: skip


class Version:
    """One of the user's objects, for as long as all that it can read stays the same."""

    def __init__(self, snapshot: Snapshot, lasting: bool) -> None:
        self.snapshot, self.lasting = snapshot.value, lasting
        self.generators, self.names = snapshot.generators, snapshot.names
        self.drew = False  # from NumPy or `random`, while it was traced
        self.keys: set[Hashable] = set()
        self.ran = False  # its Python code, which may have changed its own state

    def retire(self) -> None:
        while self.keys:
            _kept.pop(self.keys.pop(), None)


_kept: OrderedDict[Hashable, Any] = OrderedDict()
_making: dict[Hashable, threading.RLock] = {}
_versions: dict[int, Version] = {}
_last_seen: dict[int, Hashable] = {}
_pinned: contextvars.ContextVar[dict[int, tuple[Any, Version]] | None] = contextvars.ContextVar(
    "simjax_pinned", default=None
)
# JAX keeps its own traces of a scan's body or a jitted helper, by the function's identity. A new epoch hides them.
_epoch, _in_epoch = 0, jax.make_user_context(default_value=None)


def _on_death(subject: Any, action: Callable[..., Any], *arguments: Any) -> bool:
    try:
        weakref.finalize(subject, action, *arguments).atexit = False
    except TypeError:
        return False
    return True


def _forget(identity: int) -> None:
    if version := _versions.pop(identity, None):
        version.retire()


def _note_helpers(snapshot: Snapshot) -> bool:
    """Whether a function that JAX may have traced before has changed since."""
    changed = False
    for helper, contents in snapshot.callables:
        if id(helper) in _last_seen or _on_death(helper, _last_seen.pop, id(helper), None):
            changed |= _last_seen.get(id(helper), contents) != contents
            _last_seen[id(helper)] = contents
    return changed


def _current_version(subject: Any) -> Version:
    global _epoch
    snapshot, known = Snapshot(subject), _versions.get(id(subject))
    if known and snapshot.complete and known.snapshot == snapshot.value:
        return known
    _epoch += _note_helpers(snapshot) or not snapshot.complete
    if known:
        known.retire()
    if snapshot.complete and (known or _on_death(subject, _forget, id(subject))):
        _versions[id(subject)] = Version(snapshot, lasting=True)
        return _versions[id(subject)]
    return Version(snapshot, lasting=False)


@contextlib.contextmanager
def pinned() -> Iterator[None]:
    """Within it each of the user's objects is looked at once, so that one call runs one model."""
    if _pinned.get() is not None:
        yield
        return
    seen: dict[int, tuple[Any, Version]] = {}
    token = _pinned.set(seen)
    try:
        yield
    finally:
        _pinned.reset(token)
        for subject, version in seen.values():
            if not version.lasting:
                version.retire()
            elif version.ran:  # a model that fills a cache or counts its calls is still the same model
                snapshot = Snapshot(subject)
                _note_helpers(snapshot)
                version.snapshot, version.ran = snapshot.value, False


def key_of(value: Any, versions: list[Version]) -> Hashable:
    """Stands for `value`, and adds to `versions` those that it rests on. Call it where they are `pinned`."""
    if isinstance(value, _BY_VALUE):
        return value
    kind = type(value)
    if isinstance(value, tuple):
        return kind, *[key_of(item, versions) for item in value]
    if kind is types.MethodType:  # a new object at each mention
        return key_of((value.__func__, value.__self__), versions)
    if (
        kind.__module__.startswith("simjax.")
        and dataclasses.is_dataclass(kind)
        and kind.__eq__ is not object.__eq__
    ):
        compared = [
            getattr(value, name) for name, field in kind.__dataclass_fields__.items() if field.compare
        ]
        return kind, *[key_of(item, versions) for item in compared]
    seen = _pinned.get()
    assert seen is not None
    if id(value) not in seen:
        seen[id(value)] = value, _current_version(value)
    versions.append(seen[id(value)][1])
    return versions[-1]


def recall(key: Hashable, versions: list[Version], make: Callable[[], Any]) -> Any:
    """What `make` returned for this key, which is kept until one of the versions changes or is discarded."""
    with contextlib.suppress(KeyError):
        _kept.move_to_end(key)
        return _kept[key]
    try:
        with _making.setdefault(key, threading.RLock()):  # other threads wait, and find it made
            made = _kept[key] = _kept[key] if key in _kept else make()
    finally:
        _making.pop(key, None)
    for version in versions:
        version.keys.add(key)
    if len(_kept) > _MOST_KEPT:
        _kept.popitem(last=False)
    return made


@contextlib.contextmanager
def tracing(versions: list[Version]) -> Iterator[None]:
    """For a block that runs the Python code of these versions."""

    def notice() -> None:
        global _epoch
        _epoch += 1  # so that another model with the same helper is seen to draw too
        for version in versions:
            version.drew = True

    for version in versions:
        version.ran = True
    generators = [generator for version in versions for generator in version.generators]
    with (
        _in_epoch(_epoch),
        noticing(generators, set().union(*(version.names for version in versions)), notice),
    ):
        yield


def drew_while_traced(subject: Any) -> bool:
    versions: list[Version] = []
    with pinned():
        key_of(subject, versions)
    return any(version.drew for version in versions)
