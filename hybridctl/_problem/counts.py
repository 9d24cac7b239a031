"""Warn of modes, or of a constraint's rows, that may have been meant as one for each step."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hybridctl._model.features import Feature
from hybridctl._model.limits import Block, each_constraint
from hybridctl._model.stacks import Stack
from hybridctl._model.system import SwitchedSystem

_OF_MODES = ("switching", "switch_cost", "mode_price", "guards")


def warn_of_counts(
    system: SwitchedSystem, horizon: int, given: Mapping[str, Any], blocks: Sequence[Block]
) -> None:
    """Warn the caller of `Problem` of each count that is the horizon's and nothing else's.

    `replace` never warns, as it gives `switching`, and a limit for each row of a constraint.
    """
    for doubt in _doubts(system, horizon, given, blocks) if horizon > 1 else ():
        warnings.warn(doubt, UserWarning, stacklevel=4)


def _doubts(
    system: SwitchedSystem, N: int, given: Mapping[str, Any], blocks: Sequence[Block]
) -> Iterator[str]:
    if (
        system.n_modes == N
        and not system._moving
        and (name := system._counted_by)
        and not _speaks_of_modes(given)
    ):
        yield (
            f"{name} has {N} entries, as many as the horizon has steps. They are read as {N} "
            "modes, of which the controller picks any at each step. For an A or a B that changes "
            "in time, write per_step([...]); give an offset that does as forecast=, through E. If "
            "modes are meant, give mode_names."
        )
    if all(len(block.soft) != N for block in blocks):
        return
    stated = each_constraint(system, given["constraints"], given["terminal"], given["guards"])
    for block, (feature, _, label, _, constraint) in zip(blocks, stated, strict=False):
        (name, steps), *others = block.coefficients.items()
        by_row = any(np.size(getattr(constraint, x)) > 1 for x in ("min", "max", "soft"))
        by_row |= isinstance(getattr(constraint, name), Stack)
        if steps.rows.shape[1] == N != steps.rows.shape[2] and not (
            others or by_row or feature is Feature.TERMINAL
        ):
            yield (
                f"{label}.{name} has {N} rows, as many as the horizon has steps. All {N} hold at "
                "every step. If that is meant, give min or max an entry for each row. For one row "
                "that changes in time, write per_step([...])."
            )


def _speaks_of_modes(given: Mapping[str, Any]) -> bool:
    return any(given[x] is not None for x in _OF_MODES) or any(_by_mode(given[x]) for x in "QRS")


def _by_mode(weight: Any) -> bool:
    if isinstance(weight, Stack):
        plain = isinstance(weight.items, np.ndarray)
        return weight.unit == "mode" or (not plain and any(map(_by_mode, weight.items)))
    return np.ndim(weight) == 4
