"""A plant's pumps, stages or phases, whose levels make up its modes."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybridctl._arrays import Array, as_array, as_vector
from hybridctl._errors import ProblemError, TooLargeError
from hybridctl._model.modes import MAX_LISTED, MAX_MODES


@dataclass(frozen=True, eq=False)
class Device:
    """Something that runs at one of a few levels, and adds ``effect × level`` to the next state.

    On `SwitchedSystem.devices`, `effect` and `levels` are read-only arrays.

    Parameters
    ----------
    name : str
    effect : (n,) array_like
        What a level of 1 adds.
    levels : sequence of float
        By default, off and on.
    """

    name: str
    effect: Any
    levels: Any = (0, 1)


def read_devices(devices: Iterable[Device] | Device | None, n: int) -> tuple[Device, ...]:
    """Check the devices against n states."""
    if devices is None:
        return ()
    listed: list[Any] = list(devices) if isinstance(devices, Iterable) else [devices]
    for device in listed:
        if not isinstance(device, Device):
            raise ProblemError(
                f"devices must be a list of Device(name, effect, levels), but it has "
                f"{reprlib.repr(device)}."
            )
    names = [device.name for device in listed]
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ProblemError(f"The devices' names must be different strings: {reprlib.repr(names)}.")
    checked = tuple(Device(x.name, _read_effect(x, n), _read_levels(x)) for x in listed)
    if (count := math.prod(len(device.levels) for device in checked)) > MAX_MODES:
        raise TooLargeError(
            f"The levels of the {len(checked):,} devices make about 2^{math.log2(count):.1f} "
            "modes, and the limit is 2^62, or 62 on/off devices. State equal devices as one, whose "
            "levels count how many are on."
        )
    return checked


def _read_effect(device: Device, n: int) -> Array:
    name = f"effect of device {device.name!r}"
    effect = as_array(name, device.effect)
    if effect.size > n and (n == 1 or n in effect.shape):
        raise ProblemError(
            f"{name} must be a vector of {n} entries, got shape {effect.shape}. An effect is the "
            "same at every step and level. What changes in time goes in Problem(forecast=), "
            "through E, or in level_price; what differs by level goes in levels."
        )
    return as_vector(name, effect, n)


def _read_levels(device: Device) -> Array:
    name = f"levels of device {device.name!r}"
    levels = as_array(name, device.levels)
    if levels.ndim == 0 or not 0 < len(np.unique(levels)) == levels.size == max(levels.shape):
        raise ProblemError(
            f"{name} must be a list of different numbers, such as (0, 1), got "
            f"{reprlib.repr(device.levels)}."
        )
    if levels.size > MAX_LISTED:
        raise TooLargeError(
            f"There are {levels.size:,} {name}, and the limit is {MAX_LISTED:,}. State it as a "
            "continuous input."
        )
    return levels.ravel()
