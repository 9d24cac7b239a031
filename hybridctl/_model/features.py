"""What a problem may have past the paper's."""

from __future__ import annotations

from enum import StrEnum


class Feature(StrEnum):
    """What a problem may have past the paper's. A controller lists those that it supports."""

    OFFSETS = "offsets"
    CROSS_WEIGHT = "cross weight"
    REFERENCES = "references"
    SWITCH_COSTS = "switching costs"
    DWELL_TIMES = "dwell times"
    ALLOWED_CHANGES = "allowed changes"
    MAX_SWITCHES = "max_switches"
    MAX_USES = "max_uses"
    STATE_BOUNDS = "state bounds"
    INPUT_BOUNDS = "input bounds"
    FORECAST = "forecast"
    PRICES = "prices"
    DEVICES = "devices"
    DEVICE_RULES = "per-device switching"
    INITIAL_DWELL = "initial_dwell"
    NESTED_WEIGHTS = "nested weights"
    PER_STEP_BOUNDS = "per-step bounds"
    SOFT_LIMITS = "soft limits"
    CONSTRAINTS = "constraints"
    TERMINAL = "terminal constraints"
    GUARDS = "guards"
    SINGULAR_R = "singular R"
    MOVING_COEFFICIENTS = "moving coefficients"


RULES = frozenset(
    {Feature.DWELL_TIMES, Feature.ALLOWED_CHANGES, Feature.MAX_SWITCHES, Feature.MAX_USES}
)


def present(found: dict[Feature, object]) -> frozenset[Feature]:
    """Return the features whose entry is true."""
    return frozenset(feature for feature, there in found.items() if there)
