"""A Problem as a notebook shows it."""

from xml.etree import ElementTree

import hybridctl as hc


def rows(problem):
    table = ElementTree.fromstring(problem._repr_html_())
    return {label.text: "".join(text.itertext()) for label, text in table}


def test_it_names_the_signals_and_keeps_names_as_text():
    system = hc.SwitchedSystem(
        [[[0.9]], [[1.1]]], B=1, state_names=["<b>&"], input_names=["u"], mode_names=["lo", "hi"]
    )
    assert rows(hc.Problem(system, 5, 1, 1, bounds=hc.Bounds(u_max=1))) == {
        "horizon": "5 steps",
        "states": "<b>&",
        "inputs": "u",
        "modes": "lo, hi",
        "features": "input bounds",
    }


def test_it_shows_the_clock_and_lists_no_modes_of_many_devices():
    m = hc.Model(horizon=3, dt=1, clock=hc.Clock("2026-01-12 00:00", "1 h"))
    m.rate(m.state("level", initial=0), sum(m.device(f"d{i}") for i in range(40)))
    m.minimize(m["level"] ** 2)
    shown = rows(m.case().problem)
    assert shown["modes"] == f"{2**40:,}"
    assert shown["devices"] == f"{', '.join(f'd{i}' for i in range(12))}, ... (40 in all)"
    assert shown["clock"] == "2026-01-12 00:00, in steps of 1 h"
