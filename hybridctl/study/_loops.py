"""The closed loops of a study under noise, and the draws that all controllers meet."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from hybridctl._arrays import check_count
from hybridctl._errors import ProblemError, TooLargeError
from hybridctl._loop.plant import called
from hybridctl.study._rows import SEED

MAX_DRAWS = 10_000_000  # problems × seeds × steps


class Drawn(NamedTuple):
    """The `values` that a function of (k, rng) gave, which it gives again."""

    values: list[Any]

    def __call__(self, k: int, rng: np.random.Generator) -> Any:
        return self.values[k]


class Loop(NamedTuple):
    """The arguments of a Simulator and of its run."""

    noise: Any
    disturbance: Any
    delay: int
    steps: int | None

    def drawn(self, seed: int, horizon: int) -> Loop:
        """Return the loop with its functions' values fixed, drawn in the Simulator's order."""
        rng, signals = np.random.default_rng(seed), self._asdict()
        drawn = {name: Drawn([]) for name in ("noise", "disturbance") if callable(signals[name])}
        for k in range((self.steps or horizon) * bool(drawn)):
            for name, (values,) in drawn.items():
                values.append(copy.copy(called(f"{name}(k, rng)", signals[name], k, rng)))
        return Loop._make((signals | drawn).values())

    def runs(self, horizons: list[int], seeds: Any) -> Iterator[tuple[int, str, Loop]]:
        """Yield each problem's index with each seed's suffix to its label, and with its draws."""
        chosen = _read_seeds(seeds)
        if (count := len(chosen) * sum(self.steps or N for N in horizons)) > MAX_DRAWS:
            raise TooLargeError(
                f"The study has {count:,} steps for each controller, past the limit of "
                f"{MAX_DRAWS:,}. Give fewer seeds, steps or problems."
            )
        for j, horizon in enumerate(horizons):
            for seed in chosen:
                yield j, "" if seeds is None else f"{SEED}{seed}", self.drawn(seed, horizon)


def _read_seeds(seeds: Any) -> range | list[int]:
    if isinstance(seeds, str) or not isinstance(seeds, Iterable):
        return range(1 if seeds is None else check_count("seeds", seeds, 1))
    listed = [check_count("Each of seeds", seed) for seed in seeds]
    if not listed or len(set(listed)) < len(listed):
        raise ProblemError("seeds must be a count, or one or more different seeds.")
    return listed
