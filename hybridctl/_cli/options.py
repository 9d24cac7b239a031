"""The options that the commands share, and their meaning."""

from __future__ import annotations

import contextlib
import json
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from hybridctl._arrays import Array, check_number
from hybridctl._cli.logs import show_log
from hybridctl._errors import ProblemError, suggest
from hybridctl._files import Case, load
from hybridctl._files.numbers import read_numbers
from hybridctl._loop.simulator import Simulator
from hybridctl._loop.view import own_sizes
from hybridctl._plots.signals import chosen_panels, signals_of
from hybridctl._problem.problem import Problem
from hybridctl._strategy.registry import DEFAULT_CONTROLLER, options_of, registry

_COMMA = re.compile(r",(?![^({\[]*[)}\]])")  # but none within brackets

Source = Annotated[
    str, Argument(metavar="FILE", help="A .toml, .json, .mat or .npz file, or an example.")
]
Controllers = Annotated[
    list[str] | None,
    Option(
        "--controller",
        "-c",
        metavar="NAME",
        help="Repeat it for more. NAME:key=value,... sets options.",
    ),
]
Settings = Annotated[
    list[str] | None,
    Option(
        "--set", metavar="KEY=VALUE", help="A controller's option: gap=1e-4, relaxation.passes=3."
    ),
]
Gap = Annotated[float | None, Option(help="The relative gap to prove, such as 1e-3.")]
TimeLimit = Annotated[
    float | None, Option(metavar="SECONDS", help="For a solve; under mpc, for each step.")
]
Verbose = Annotated[
    bool, Option("--verbose", "-v", callback=show_log, help="Log what the solver does.")
]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
PlotFile = Annotated[
    Path | None, Option("--plot", metavar="FILE", help="Draw to .png, .svg or .pdf.")
]
Signals = Annotated[
    list[str] | None,
    Option(metavar="NAME,...", help="What a panel of the plot shows. Repeat it for more panels."),
]
Log = Annotated[bool, Option("--log", help="Plot the states on a logarithmic scale.")]
Horizon = Annotated[int | None, Option(help="The number of steps, N.")]
X0 = Annotated[
    str | None, Option("--x0", metavar="VECTOR", help='The initial state: "1,2" or "[1 2]".')
]
Q = Annotated[
    str | None, Option("--Q", metavar="WEIGHT", help='A scalar, a diagonal or "[2 0; 0 1]".')
]
R = Annotated[str | None, Option("--R", metavar="WEIGHT", help="The input weight.")]
S = Annotated[str | None, Option("--S", metavar="WEIGHT", help="The cross weight.")]
Qf = Annotated[str | None, Option("--Qf", metavar="WEIGHT", help="The terminal weight.")]
Dt = Annotated[float | None, Option(help="The sampling period.")]
Start = Annotated[
    str | None,
    Option(
        "--start", metavar="TIME", help='Another start for the clock: "2026-03-29 06:00", or now.'
    ),
]
Continuous = Annotated[
    bool | None,
    Option("--continuous/--discrete", help="Sample the plant at dt, or take it as it is."),
]
Names = Annotated[
    list[str] | None,
    Option(
        "--map",
        metavar="KEY=NAME",
        help="Read a key from other variables: A=model.A or A=A1,A2. N= reads none.",
    ),
]
Encoding = Annotated[
    str | None, Option(metavar="NAME", help="A text file's code page, such as cp1251.")
]
Steps = Annotated[int | None, Option(help="Run for this many steps, not the horizon.")]
Seed = Annotated[int, Option(min=0, help="Seeds the random numbers.")]
Noise = Annotated[float, Option(help="The standard deviation of noise on the measured state.")]
Disturbance = Annotated[float, Option(help="The standard deviation of a disturbance on the state.")]


def _pair(flag: str, text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise ProblemError(f"{flag} takes KEY=VALUE, got {text!r}.")
    return key.strip(), value.strip()


def _literal(text: str) -> Any:
    """Read a value as JSON, else as numbers with commas or spaces between, else as a word."""
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(
            {"true": "true", "false": "false", "none": "null"}.get(text.lower(), text)
        )
    with contextlib.suppress(ProblemError):
        return read_numbers("", text if "[" in text else f"[{text}]")
    return text


def load_case(source: str, names: Sequence[str] | None, **given: Any) -> Case:
    """Load a problem with the pieces given on the command line."""
    if (start := given.pop("start", None)) is not None:
        given["clock"] = {"start": start}
    for key in given.keys() - {"encoding"}:
        given[key] = _literal(given[key]) if isinstance(given[key], str) else given[key]
    pairs = (_pair("--map", name) for name in names or ())
    case = load(source, names={key: _COMMA.split(paths) for key, paths in pairs}, **given)
    say_variables(source, case)
    return case


def open_case(source: str, names: Sequence[str] | None, **given: Any) -> tuple[Case, Array]:
    """Load a problem likewise, and return it with its x0."""
    case = load_case(source, names, **given)
    if case.x0 is None:
        raise ProblemError(
            f"{source} has no x0. Give its {case.problem.system.n_states} entries by --x0."
        )
    return case, case.x0


def say_variables(source: str, case: Case) -> None:
    """Say what was read from where in a workspace, whose N or c may be some other quantity."""
    if not case.variables:
        return
    used = (key if key == name else f"{key} = {name}" for key, name in case.variables.items())
    lines = [f"Variables read from {source}: {', '.join(used)}."]
    for name, key, meaning in (
        ("N", "horizon", f"the horizon, {case.problem.horizon} steps"),
        ("c", "c", "the offset in x(k+1) = A x + B u + c"),
    ):
        if case.variables.get(key) == name:
            lines.append(f"{name} is taken as {meaning}. If it is not, give --map {name}=")
    print("\n".join(lines), file=sys.stderr)


def panels(signals: Sequence[str] | None, problem: Problem) -> Any:
    """Return the plot's `signals`. A wrong name is refused now, and not after the run."""
    known = signals_of(problem)
    names = {signal.name for signal in known}
    choice = [
        x if x in (*names, "all") else [*map(str.strip, _COMMA.split(x))]
        for x in signals or ["all"]
    ]
    chosen_panels(known, choice)
    return choice


def _assign(spec: dict[str, Any], key: str, value: Any, default: Any = None) -> None:
    """Set an option, or by a dotted key an option of one of the strategy's parts."""
    part, dot, rest = key.partition(".")
    if not dot:
        if isinstance(spec.get(key), Mapping) and isinstance(value, str):
            value = {**spec[key], "name": value}
        spec[key] = value
        return
    inner = spec.get(part, default)
    spec[part] = (
        {"name": inner}
        if isinstance(inner, str)
        else dict(inner)
        if isinstance(inner, Mapping)
        else {}
    )
    _assign(spec[part], rest, value)


def options_named(name: str) -> Mapping[str, Any]:
    """Return the options of a controller, with their defaults."""
    return {key: x.default for key, x in options_of(registry().find("controller", name)).items()}


def controller_specs(
    given: Sequence[str],
    settings: Sequence[str] | None,
    case: Case | None,
    **flags: float | None,
) -> list[dict[str, Any]]:
    """Return a mapping for each controller. A setting goes to each one that has the option.

    So does each of the `flags` that is not None, or else to the controller's inner one.
    """
    specs = []
    for text in given:
        name, _, options = text.partition(":")
        spec = dict(case.controller) if case and case.controller["name"] == name else {"name": name}
        for key, value in (
            _pair("--controller", x) for x in re.split(r",(?=\s*[\w.]+=)", options) if x
        ):
            _assign(spec, key, _literal(value), options_named(name).get(key.partition(".")[0]))
        specs.append(spec)
    for key, value in (_pair("--set", setting) for setting in settings or ()):
        option, known = key.partition(".")[0], [options_named(spec["name"]) for spec in specs]
        if len(specs) > 1 and not any(option in options for options in known):
            hint = suggest(option, {name for options in known for name in options})
            raise ProblemError(f"No controller has the option {option!r}. {hint}")
        for spec, defaults in zip(specs, known, strict=True):
            if option in defaults or len(specs) == 1:
                _assign(spec, key, _literal(value), defaults.get(option))
    for option, number in flags.items():
        if number is not None and not sum(_offer(spec, option, number) for spec in specs):
            names = " or ".join(dict.fromkeys(repr(spec["name"]) for spec in specs))
            raise ProblemError(f"--{option.replace('_', '-')} is no option of {names}.")
    return specs


def _offer(spec: dict[str, Any], option: str, value: float) -> bool:
    """Set an option of a controller, or else of its inner one. Return whether either has it."""
    defaults = options_named(spec["name"])
    if option not in defaults:
        inner = spec.get("inner", defaults.get("inner")) or {}
        name = inner.get("name", DEFAULT_CONTROLLER) if isinstance(inner, Mapping) else str(inner)
        if "inner" not in defaults or option not in options_named(name):
            return False
        option = f"inner.{option}"
    _assign(spec, option, value, defaults.get("inner"))
    return True


def simulator(problem: Problem, noise: float, disturbance: float) -> Simulator:
    """Return the loop with Gaussian signals of the given standard deviations."""

    def gaussian(name: str, level: float) -> Any:
        n = own_sizes(problem)[0]
        return (lambda _, rng: rng.normal(0, level, n)) if check_number(name, level) else None

    return Simulator(
        problem,
        noise=gaussian("--noise", noise),
        disturbance=gaussian("--disturbance", disturbance),
    )
