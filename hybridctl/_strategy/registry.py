"""Find strategies by name, through pluggy."""

from __future__ import annotations

import functools
import inspect
import warnings
from collections.abc import Iterable, Mapping
from importlib.metadata import EntryPoint, entry_points
from typing import Any, TypeAlias, TypeVar

import pluggy

from hybridctl._errors import PluginError, ProblemError, suggest
from hybridctl._strategy.estimation import Estimator
from hybridctl._strategy.interfaces import Controller, Projection, Relaxation

hookimpl = pluggy.HookimplMarker("hybridctl")
_hookspec = pluggy.HookspecMarker("hybridctl")

DEFAULT_CONTROLLER = "branch-and-bound"
KINDS: dict[str, type] = {
    "controller": Controller,
    "relaxation": Relaxation,
    "projection": Projection,
    "estimator": Estimator,
}
Spec: TypeAlias = str | Mapping[str, Any]
_Class = TypeVar("_Class", bound=type)


class _Hooks:
    @_hookspec
    def hybridctl_controllers(self) -> None:
        """Return subclasses of Controller."""

    @_hookspec
    def hybridctl_relaxations(self) -> None:
        """Return subclasses of Relaxation."""

    @_hookspec
    def hybridctl_projections(self) -> None:
        """Return subclasses of Projection."""

    @_hookspec
    def hybridctl_estimators(self) -> None:
        """Return subclasses of Estimator."""


class Registry:
    """The strategies of some plugins, and those that a script has added."""

    def __init__(self, plugins: Iterable[EntryPoint]) -> None:
        self.failures: list[str] = []
        self.scripted: dict[tuple[str, str], type] = {}
        # kind -> name -> class -> package; more than one class under a name is a clash
        self._found: dict[str, dict[str, dict[type, str]]] = {kind: {} for kind in KINDS}
        for plugin in sorted(plugins, key=lambda plugin: (plugin.name, plugin.value)):
            package = f"{plugin.dist.name} ({plugin.module})" if plugin.dist else plugin.module
            try:
                offered = _gather(plugin)
            except (Exception, SystemExit) as error:
                self.failures.append(
                    f"The plugin {package} failed to load: {type(error).__name__}: {error}"
                )
                continue
            for kind, cls in offered:
                self._found[kind].setdefault(cls.name, {})[cls] = package

    def add(self, cls: Any, *, replace: bool = False) -> None:
        """Add a class of a script's.

        An earlier one gives way to it if it is from the same module, or with `replace`.
        """
        kind = kind_of(cls)
        owners = self._found[kind].setdefault(cls.name, {})
        earlier = self.scripted.get((kind, cls.name))
        if earlier is not None and (replace or earlier.__module__ == cls.__module__):
            del owners[earlier]
        if rivals := [package for other, package in owners.items() if other is not cls]:
            raise _clash(kind, cls.name, [*rivals, cls.__module__])
        owners.setdefault(cls, cls.__module__)
        self.scripted[kind, cls.name] = cls

    def names(self, kind: str) -> list[str]:
        return sorted(self._found[kind])

    def classes(self) -> list[type]:
        return [
            cls for names in self._found.values() for owners in names.values() for cls in owners
        ]

    def find(self, kind: str, name: str) -> type:
        owners = self._found[kind].get(name)
        if not owners:
            hint = suggest(name, self._found[kind])
            raise PluginError(" ".join([f"Unknown {kind} {name!r}. {hint}", *self.failures]))
        if len(owners) > 1:
            raise _clash(kind, name, owners.values())
        return next(iter(owners))


def _clash(kind: str, name: str, packages: Iterable[str]) -> PluginError:
    return PluginError(
        f"Two {kind}s are named {name!r}, from {' and '.join(packages)}. Rename or uninstall one."
    )


def _gather(plugin: EntryPoint) -> list[tuple[str, Any]]:
    """Load one plugin, in a manager of its own so that its faults stay its own."""
    manager = pluggy.PluginManager("hybridctl")
    manager.add_hookspecs(_Hooks)
    manager.register(plugin.load())
    hooks = {f"hybridctl_{kind}s": kind for kind in KINDS}
    for hook in vars(manager.hook).keys() - hooks.keys():
        raise PluginError(f"Unknown hook {hook!r}. {suggest(hook, hooks)}")
    if not any(getattr(manager.hook, hook).get_hookimpls() for hook in hooks):
        raise PluginError(f"It has no hook. Mark one of {', '.join(hooks)} with @hookimpl.")
    offered = []
    for hook, kind in hooks.items():
        for classes in getattr(manager.hook, hook)():
            for cls in [classes] if isinstance(classes, type) else classes:
                if kind_of(cls) != kind:
                    raise PluginError(f"{hook} returned {cls.__name__}, which is no {kind}.")
                offered.append((kind, cls))
    return offered


def kind_of(cls: Any) -> str:
    """Return the kind of a class that can be registered, or raise `PluginError`."""
    kinds = [k for k, base in KINDS.items() if isinstance(cls, type) and issubclass(cls, base)]
    if not kinds:
        raise PluginError(
            f"{cls!r} is not a subclass of Controller, Relaxation, Projection or Estimator."
        )
    if not isinstance(getattr(cls, "name", None), str) or not cls.name:
        raise PluginError(f'{cls.__name__} needs a name: add name = "..." to the class.')
    if inspect.isabstract(cls):
        missing = ", ".join(sorted(cls.__abstractmethods__))
        raise PluginError(f"{cls.__name__} is abstract: it must define {missing}.")
    return kinds[0]


@functools.cache
def registry() -> Registry:
    """Return the registry of this process, loading the installed plugins the first time."""
    loaded = Registry(entry_points(group="hybridctl"))
    for failure in loaded.failures:
        warnings.warn(failure, RuntimeWarning, stacklevel=2)
    return loaded


def register(cls: _Class) -> _Class:
    """Class decorator: make a strategy of any of the four kinds available by its `name`."""
    registry().add(cls)
    return cls


def available() -> dict[str, list[str]]:
    """Return the sorted names of the "controllers", "relaxations", "projections", "estimators"."""
    return {f"{kind}s": registry().names(kind) for kind in KINDS}


@functools.cache
def options_of(cls: type) -> Mapping[str, inspect.Parameter]:
    """Return the parameters of a strategy's constructor."""
    return inspect.signature(cls).parameters


def option_names() -> set[str]:
    """Return the names of the options of all strategies."""
    return {name for cls in registry().classes() for name in options_of(cls)}


def make(kind: str, spec: object, options: dict[str, Any]) -> Any:
    """Return a strategy of one kind, for a name, a mapping or an instance."""
    if isinstance(spec, KINDS[kind]):
        if options:
            raise ProblemError(
                f"The options {', '.join(options)} came with a {kind} that is already made. Give "
                "them to its constructor, or give its name."
            )
        return spec
    if isinstance(spec, Mapping) and "name" in spec:
        options = {**spec, **options}
        spec = options.pop("name")
    if not isinstance(spec, str):
        raise ProblemError(
            f"{'An' if kind == 'estimator' else 'A'} {kind} is a name, a mapping "
            f'{{"name": ..., **options}} or an instance of '
            f"{KINDS[kind].__name__}, got {spec!r}."
        )
    cls = registry().find(kind, spec)
    known = options_of(cls)
    if not any(option.kind is option.VAR_KEYWORD for option in known.values()):
        for key in options.keys() - known.keys():
            hint = "It is one of Simulator.run." if key in ("steps", "rng") else suggest(key, known)
            raise ProblemError(f"{spec!r} has no option {key!r}. {hint}")
    try:
        return cls(**options)
    except TypeError as error:
        raise ProblemError(f"The {kind} {spec!r} cannot be made: {error}") from error


def spec_of(value: Any) -> Any:
    """Return a strategy, and those among its options, as ``{"name": ..., **options}``."""
    if isinstance(value, Mapping):
        return {key: spec_of(item) for key, item in value.items()}
    if not isinstance(value, tuple(KINDS.values())):
        return value
    cls: Any = type(value)
    name = getattr(value, "name", None)
    kept = all(hasattr(value, key) for key in options_of(cls))
    if not kept or name is None or registry().find(kind_of(cls), name) is not cls:
        raise ProblemError(
            f"{cls.__name__} cannot be saved: register it, and either give it by name or keep each "
            "of its options in an attribute of that name."
        )
    return {"name": name} | {key: spec_of(getattr(value, key)) for key in options_of(cls)}


def make_controller(spec: Spec | Controller, /, **options: Any) -> Controller:
    """Return the controller for a name, a mapping ``{"name": ..., **options}`` or an instance."""
    controller: Controller = make("controller", spec, options)
    return controller


def make_relaxation(spec: Spec | Relaxation, /, **options: Any) -> Relaxation:
    """Return the relaxation for a name, a mapping ``{"name": ..., **options}`` or an instance."""
    relaxation: Relaxation = make("relaxation", spec, options)
    return relaxation


def make_projection(spec: Spec | Projection, /, **options: Any) -> Projection:
    """Return the projection for a name, a mapping ``{"name": ..., **options}`` or an instance."""
    projection: Projection = make("projection", spec, options)
    return projection


def make_estimator(spec: Spec | Estimator, /, **options: Any) -> Estimator:
    """Return the estimator for a name, a mapping ``{"name": ..., **options}`` or an instance."""
    estimator: Estimator = make("estimator", spec, options)
    return estimator
