"""Equations as text: the same language as in Python, never run, and within limits."""

import random
import re

import numpy as np
import pytest

import hybridctl as hc
from hybridctl._equations import terms
from hybridctl._equations.parser import Budget, parse


@pytest.fixture(scope="module")
def names():
    m = hc.Model(3, dt=1)
    parts = [m.state("room", 0), m.input("heat"), m.device("pump"), m.device("gear", (1, 2, 4))]
    parts += [m.profile("price", [1, 2, 3]), m.task("wash", [2, 0, 1])]
    return {repr(x): x for x in parts} | {"two `words`": m.state("two `words`", 0)}


def read(text, names):
    return parse("key", text, names.__getitem__, names, Budget())


def random_text(rng, depth):
    if not depth or rng.random() < 0.2:
        return rng.choice(["room", "heat", "pump", "gear", "price", "wash", "2", "0.5", "1e-3"])
    a, b = random_text(rng, depth - 1), random_text(rng, depth - 1)
    forms = ["{} + {}", "{} - {}", "{} * {}", "({}) * ({})", "{} / price - {}", "-{}", "({}) ** 2"]
    forms += ["abs({} - room)", "positive({} + heat)", "total({})", "peak({}, so_far=-1)"]
    forms += [
        "change(heat) * {}",
        "((gear == 2) | ~pump & wash) * {}",
        "{} / (price + 1) / 4",
        "(~price | (price > 2)) * {}",
    ]
    return rng.choice(forms).format(a, b)


@pytest.mark.parametrize("seed", range(4))
def test_a_text_means_what_it_does_in_python_and_is_written_back_exactly(names, seed):
    rng, agreed = random.Random(seed), 0
    scope = names | {key: getattr(hc, key) for key in ("positive", "total", "peak", "change")}
    for _ in range(150):
        text = random_text(rng, 3) + " + heat"
        try:
            wanted = eval(text, scope)._value()
        except hc.ProblemError:
            with pytest.raises(hc.ProblemError, match="key, at character"):
                read(text, names)
            continue
        found = read(text, names)._value()
        assert terms.nonzero(found) == pytest.approx(terms.nonzero(wanted), rel=1e-14), text
        assert terms.nonzero(read(terms.exactly(found), names)._value()) == terms.nonzero(found)
        agreed += 1
    assert agreed > 50


@pytest.mark.parametrize("seed", range(4))
def test_any_text_gives_an_expression_or_an_error_with_its_place(names, seed):
    rng = random.Random(seed)
    pieces = [
        *"+-*/()&|~,<>=`.[]^%@:;'\"\\ \n\t\0#é٣²−𝑥\ud800",
        "**",
        "<=",
        "==",
        "1e999",
        "0",
        "9" * 400,
    ]
    pieces += [
        "__import__('os')",
        "lambda",
        "so_far=",
        "peak(",
        "abs(",
        "hc.",
        "1_0",
        "0x1",
        *names,
    ]
    for _ in range(1500):
        text = list(random_text(rng, rng.randrange(4)))
        for _ in range(rng.randrange(1, 4)):
            place = rng.randrange(len(text) + 1)
            text[place : place + rng.randrange(3)] = rng.choice(pieces)
        try:
            value, message = read(text := "".join(text), names), ""
        except (hc.ProblemError, hc.TooLargeError) as error:
            message = str(error)
        if message:
            assert 1 <= int(re.match(r"key, at character (\d+): ", message)[1]) <= len(text) + 1
        elif hasattr(value, "_terms"):
            assert np.isfinite(list(value._terms.values())).all()


@pytest.mark.parametrize(
    ("text", "place", "message"),
    [
        ("0.5 * rom", 7, "no name 'rom'. Did you mean 'room'"),
        ("totl(pump)", 1, "no function 'totl'. Did you mean 'total'"),
        ("room * heat", 6, "The product room * heat is not linear"),
        ("room ^ 2", 6, "Write a power with **"),
        ("room = 2", 6, "Write an equality with =="),
        ("0,5 * room", 2, "Write a decimal with a point"),
        ("2 room", 3, "Expected an operator"),
        ("(room + 1", 10, "the text ends"),
        ("price(room)", 1, "Write a product with *"),
        ("1 <= room <= 2", 11, "as two limits"),
        ("gear == 3", 6, "not among the levels: 1, 2, 4"),
        ("room / 0", 6, "divided by zero"),
        ("max(room, 0)", 1, "Write positive(e)"),
        ("room.real", 5, "Expected an operator"),
        ("__import__('os').getcwd()", 1, "no function '__import__'"),
        ("", 1, "the text ends"),
    ],
)
def test_a_mistake_is_shown_with_its_key_and_place(names, text, place, message):
    with pytest.raises(hc.ProblemError) as caught:
        read(text, names)
    first, *_, marker = str(caught.value).split("\n")
    assert first.startswith(f"key, at character {place}: ")
    assert message in first
    assert marker == " " * (place + 1) + "^"


def test_a_name_of_several_words_stands_between_backticks(names):
    assert repr(read("2 * `two ``words```", names)) == "2 * `two ``words```"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("room" + " " * 100_000, "limit is 100,000"),
        ("(" * 5000 + "room" + ")" * 5000, "nest 32 deep"),
        ("-" * 5000 + "room", "nest 32 deep"),
        ("2 ** " * 5000 + "2", "nest 32 deep"),
        ("abs(" * 5000, "nest 32 deep"),
        ("price * " * 5000 + "1", "32 profiles"),
        (" * ".join(f"(1 + abs(price - {j}))" for j in range(30)), "5,000 terms"),
        (" * ".join(f"(1 + abs(price - {j}))" for j in range(8)) + " * 1" * 9000, "500,000 terms"),
    ],
    ids=range(8),
)
def test_a_text_past_a_limit_is_refused(names, text, message):
    with pytest.raises(hc.TooLargeError, match=message):
        read(text, names)


def test_a_long_sum_is_within_the_limits(names):
    assert repr(read(" + ".join(["room"] * 10_000), names)) == "10000 * room"
