"""With an empty cache, kernels run as Python: with the same answers, and until compiling pays."""

import itertools
import json
import math
import warnings
from pathlib import Path

import numpy as np
import pytest

import hybridctl as hc
from hybridctl_plan import jit
from hybridctl_plan.jit import _interpreter
from mixtures import build, draw
from programs import runner

HERE = Path(__file__).parent
KERNELS = """
from typing import NamedTuple

from hybridctl_plan import jit


class Counts(NamedTuple):
    values: jit.Vector


@jit.kernel
def count(counts: Counts, part: int, times: int) -> float:
    for _ in range(times):
        for _ in range(1):
            counts.values[part] += 1.0
    return counts.values[part]


@jit.kernel
def other(x: float) -> float:
    return 2.0 * x
"""
START = """
counts = Counts(np.zeros(2))
kreiss = hc.load("kreiss")
"""
MIX = -7046029254386353131


@pytest.fixture
def run(tmp_path):
    return runner(tmp_path, KERNELS, START, HYBRIDCTL_COMPILE="auto")


@jit.kernel
def on_floats(a: float, b: float, out: jit.Vector) -> tuple[float, bool]:
    zero, huge = 0.0, 1e200
    out[0], out[1], out[2] = a / b, a * b, a - b
    out[3], out[4], out[5] = math.sqrt(a), a**2, abs(a) ** 0.3
    out[6], out[7], out[8] = min(a, b), max(a, b), max(1.0, a, b)
    out[9], out[10], out[11] = 1.0 / zero, huge**2, math.copysign(1.0, a) / float(b)
    out[12], out[13] = math.log(a), math.exp(a)
    zero /= math.sqrt(abs(b))
    return zero, a < b


@jit.kernel
def on_integers(a: int, b: int, empty: jit.Vector) -> tuple[int, int, int, int, float, float, int]:
    mixed = (int(a / 4.0) + b - (a < 0)) * MIX
    return a // b, a % b, 7 % len(empty), divmod(7, b)[0], a / b, 1 / len(empty), mixed >> 32


def test_the_interpreter_has_the_arithmetic_of_machine_code():
    floats = [0.0, -0.0, 1.5, -2.0, 1e300, -1e300, 5e-324, math.inf, -math.inf, math.nan]
    with warnings.catch_warnings(action="error"), np.errstate(all="raise"):
        outs = np.zeros((len(floats) ** 2, 2, 14))
        for out, pair in zip(outs, itertools.product(floats, repeat=2), strict=True):
            interpreted = _interpreter.run(on_floats.source, *pair, out[0])
            assert repr(interpreted) == repr(on_floats(*pair, out[1])), pair
        for pair in itertools.product([0, 3, -5, 2**62], repeat=2):
            interpreted = _interpreter.run(on_integers.source, *pair, np.zeros(0))
            assert repr(interpreted) == repr(on_integers(*pair, np.zeros(0))), pair
    np.testing.assert_allclose(outs[:, 0], outs[:, 1], rtol=1e-14)


def test_the_deadline_of_an_attempt_stops_no_call_on_another_thread(run):
    program = """
        import threading
        from hybridctl_plan.jit import _interpreter

        inside, finished = threading.Event(), threading.Event()

        class Waiting:
            def __index__(self):
                inside.set()
                return int(finished.wait(60))

        arguments = count.source, (counts, 0, Waiting()), 0.1  # less than the imports have taken
        thread = threading.Thread(target=_interpreter.attempt, args=arguments)
        thread.start()
        assert inside.wait(60)
        try:
            assert _interpreter.run(count.source, counts, 1, 5000) == 5000
        finally:
            finished.set()
    """
    run(program)


def outcomes():
    """The status and cost, or the error, of the easier examples and of some random problems."""
    examples = map(hc.load, ["kreiss", "heat_pump", "wall", "drugs", "network"])
    cases = [(case.problem, case.x0, "branch-and-bound") for case in examples]
    cases += [(cases[0][0].replace(horizon=6), cases[0][1], "pruned-dp")]
    cases += [(*build(draw(seed)), "branch-and-bound") for seed in range(40)]
    for case in cases:
        try:
            result = hc.solve(*case)
            yield result.status, result.cost
        except hc.HybridctlError as error:
            yield type(error).__name__, 0.0


def test_interpreted_solves_agree_with_compiled_ones(run):
    program = f"""
        import json, warnings
        sys.path[:0] = {[str(HERE), str(HERE.parent / "support")]!r}
        from test_interpreter import outcomes

        warnings.simplefilter("error", RuntimeWarning)
        print(json.dumps(list(outcomes())), file=sys.stderr)
        assert "numba" not in sys.modules
    """
    interpreted = json.loads(run(program, HYBRIDCTL_COMPILE="never").splitlines()[-1])
    assert sum(status == "optimal" for status, _ in interpreted) > 25
    assert interpreted == [[status, pytest.approx(cost, 2e-6, 1e-9)] for status, cost in outcomes()]


def test_a_first_answer_needs_no_numba_and_is_not_cut_short_by_the_interpreters_pace(run):
    program = """
        jit._allowance._ALLOWANCE = 60.0  # for a slow machine
        case = hc.load("network")
        result = hc.solve(case.problem, case.x0, time_limit=0.15)
        assert result.status == "optimal" and "numba" not in sys.modules
    """
    assert run(program) == ""


def test_a_long_call_is_undone_and_made_anew_in_machine_code_which_the_next_process_loads(run):
    program = """
        from concurrent.futures import ThreadPoolExecutor

        jit._allowance._ALLOWANCE = 0.2
        assert count(counts, 0, 5) == 5 and "numba" not in sys.modules
        with ThreadPoolExecutor(2) as pool:
            calls = [pool.submit(count, counts, part, 10**8) for part in (0, 1)]
        assert [call.result() for call in calls] == [10**8 + 5, 10**8]
        assert jit.compile_seconds() > 0.2
    """
    assert run(program).count("compiling") == 1
    assert run("assert count(counts, 0, 5) == 5 and count.func.signatures") == ""


def test_ctrl_c_stops_an_interpreted_call_and_undoes_it(run):
    program = """
        import threading

        def interrupt():
            while not counts.values[0]:
                time.sleep(0.01)
            signal.raise_signal(signal.SIGINT)

        jit._allowance._ALLOWANCE = 60.0
        threading.Thread(target=interrupt).start()
        with pytest.raises(KeyboardInterrupt):
            count(counts, 0, 10**12)
        assert count(counts, 0, 3) == 3 and "numba" not in sys.modules
    """
    assert run(program) == ""


def test_with_no_compiler_the_time_limit_ends_a_solve(run):
    program = """
        sys.modules["numba"] = None
        jit._allowance._ALLOWANCE = 0.1
        problem, x0 = hc.families.sampled(4, 4, 60, 1)
        assert hc.solve(problem, x0, time_limit=0.3).status == "limit"
    """
    (notice,) = run("import hybridctl.families\n", program).splitlines()
    assert "numba does not work" in notice


@pytest.mark.parametrize(
    "work",
    [
        "hc.Online(kreiss.problem, 'mpc')",
        "hc.Online(kreiss.problem, {'name': 'fixed-sequence', 'modes': [0, 1]})",
        "hc.solve(kreiss.problem, kreiss.x0, 'mpc', horizon=3)",
        "hc.solve(kreiss.problem, kreiss.x0, node_limit=100)",
        "import hybridctl.study; hc.study.run('greedy', ['kreiss'], workers=1)",
    ],
)
def test_loops_studies_and_solves_that_must_repeat_are_never_interpreted(run, work):
    program = """
        class Compiles(BaseException):
            pass

        def compile(source):
            raise Compiles

        jit._compiling.new_code, jit._interpreter.attempt = compile, None
        with pytest.raises(Compiles):
    """
    run(program.rstrip() + f"\n            {work}")


def test_processes_that_keep_losing_time_to_the_interpreter_end_up_compiling(run):
    def compiles(seconds):
        program = f"""
            jit._allowance._COMPILING = 1.5
            assert other(1.0) == 2
            jit._allowance.spend({seconds})
        """
        return "compiling" in run(program)

    assert not any(compiles(0.45) for _ in range(5))  # less than loading machine code takes
    assert [compiles(1.5) for _ in range(3)] == [False, False, True]


def test_a_wrong_setting_is_named(run):
    program = """
        with pytest.raises(hc.ProblemError, match="HYBRIDCTL_COMPILE must be auto, always or"):
            hc.solve(kreiss.problem, kreiss.x0)
    """
    run(program, HYBRIDCTL_COMPILE="yes")
