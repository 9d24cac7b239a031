"""Switching rules on periodic schedules, judged without hybridctl."""

import itertools

import numpy as np


def draw_rules(rng, q):
    """Return random arguments of `Switching`: none, or some dwell times and allowed changes."""
    rules = {}
    if rng.random() < 0.4:
        rules["min_dwell"] = rng.integers(1, 4, q)
    if rng.random() < 0.3:
        rules["max_dwell"] = rules.get("min_dwell", 1) + rng.integers(0, 3, q)
    if rng.random() < 0.3:
        rules["allowed"] = rng.random((q, q)) < 0.75
    return rules


def keeps_rules(word, min_dwell=None, max_dwell=None, allowed=None):
    """Whether a schedule may be repeated for ever."""
    if len(set(word)) == 1:
        return max_dwell is None
    runs = [(mode, len(list(steps))) for mode, steps in itertools.groupby(tuple(word) * 3)]
    return all(
        (min_dwell is None or steps >= min_dwell[mode])
        and (max_dwell is None or steps <= max_dwell[mode])
        and (allowed is None or allowed[mode][following])
        for (mode, steps), (following, _) in itertools.pairwise(runs[1:])
    )


def keeps_caps(word, span, max_switches=np.inf, max_uses=None):
    """Whether a repeated schedule keeps the caps over every `span` steps in a row."""
    run = np.resize(word, span + len(word) + 1)
    return all(
        np.count_nonzero(np.diff(run[k : k + span + 1])) <= max_switches
        and all((run[k : k + span] == i).sum() <= cap for i, cap in enumerate(max_uses or ()))
        for k in range(len(word))
    )
