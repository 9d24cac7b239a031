"""Compiled kernels: what the cache keeps, and what Ctrl-C and a changed numba leave working."""

import pytest

from programs import runner

KERNELS = """
from constants import OFFSET
from hybridctl_plan import jit


@jit.inlined
def first(x: jit.ConstVector) -> float:
    return x[0] + OFFSET


@jit.kernel
def scaled(x: jit.ConstVector, factor: float) -> float:
    return factor * first(x)
"""
CALL = "assert scaled(x, 3.0) == 6\n"
# A superuser may write anywhere, so this refuses as a read-only file system does.
READ_ONLY = """
def refuse(event, arguments):
    writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if writes or event in ("os.mkdir", "os.rename", "os.remove", "os.utime"):
        if str(arguments[0]).startswith({!r}):
            raise OSError(30, "Read-only file system")

sys.addaudithook(refuse)
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "constants.py").write_text("OFFSET = 0.0")
    return runner(tmp_path, KERNELS, "x = np.array([2.0])\n", HYBRIDCTL_COMPILE="always")


def entries(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.nbc")}


def test_a_kernel_compiles_once_for_its_types_and_again_if_its_cache_is_damaged(run, tmp_path):
    program = """
        from concurrent.futures import ThreadPoolExecutor

        assert jit.compile_seconds() == 0
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(scaled, [x] * 4, range(4))) == [0, 2, 4, 6]
        x.flags.writeable = False
        assert scaled(x, 0.5) == 1
        with pytest.raises(TypeError):
            scaled(np.array([2]), 1.0)
        assert jit.compile_seconds() > 0
    """
    assert run(program).count("compiling") == 1
    ((entry, data),) = entries(tmp_path).items()
    middle = len(data) // 4
    for damaged in (data[:middle] + bytes([data[middle] ^ 0xFF]) + data[middle + 1 :], bytes(4)):
        entry.write_bytes(damaged)
        assert "compiling" in run(CALL)
    assert run(program) == ""


def test_a_change_in_what_a_kernel_imports_is_not_served_from_the_cache(run, tmp_path):
    run(CALL)
    (tmp_path / "constants.py").write_text("OFFSET = 1.0")
    run("assert scaled(x, 3.0) == 9")


def test_a_read_only_cache_is_read_and_the_notice_says_whether_code_is_kept(run, tmp_path):
    nowhere = READ_ONLY.format("")
    notice = run(nowhere, CALL)
    assert "no cache folder can be written" in notice
    assert "is cached" not in notice
    assert not entries(tmp_path)
    assert "is cached" in run(CALL)
    assert run(nowhere, CALL) == ""
    assert run(READ_ONLY.format(str(tmp_path)), CALL) == ""  # though another folder is writable


def test_a_read_only_install_is_completed_in_the_users_folder(run, tmp_path):
    install = f"jit._cache.__file__ = {str(tmp_path / 'install' / '_cache.py')!r}\n"
    user = {"NUMBA_CACHE_DIR": ""} | dict.fromkeys(
        ("XDG_CACHE_HOME", "LOCALAPPDATA"), str(tmp_path / "user")
    )
    run(install, CALL, **user)
    both = install, READ_ONLY.format(str(tmp_path / "install")), CALL, "assert first(x) == 2"
    assert "is cached" in run(*both, **user)
    assert [len(entries(tmp_path / name)) for name in ("install", "user")] == [1, 1]
    assert run(*both, **user) == ""


def test_a_full_disk_is_reported_and_leaves_no_file(run, tmp_path):
    full = """
        def refuse(event, arguments):
            if event == "os.rename":
                raise OSError(28, "No space left on device")

        sys.addaudithook(refuse)
    """
    assert "could not be saved" in run(full, CALL)
    assert not list((tmp_path / "cache" / "hybridctl").iterdir())


@pytest.mark.parametrize("module", ["numba.core.types.npytypes", "numba.np.arraymath"])
def test_ctrl_c_while_numba_starts_harms_neither_the_process_nor_the_cache(run, tmp_path, module):
    run(CALL)
    before = entries(tmp_path)
    program = f"""
        class Interrupter:
            def find_spec(self, name, *_):
                if name == {module!r}:
                    sys.meta_path.remove(self)
                    signal.raise_signal(signal.SIGINT)

        sys.meta_path.insert(0, Interrupter())
        with pytest.raises(KeyboardInterrupt):
            scaled(x, 3.0)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
        assert jit.clock() < jit.clock()
    """
    assert run(program, CALL) == ""
    assert entries(tmp_path) == before


def test_ctrl_c_ends_a_compilation_at_any_pass_and_the_next_call_works(run, tmp_path):
    program = """
        import gc
        from numba.core import event

        class Interrupter(event.Listener):
            def on_start(self, _):
                pass

            def on_end(self, _):
                self.left -= 1
                if self.left == 0:
                    signal.raise_signal(signal.SIGINT)

        event.register("numba:run_pass", interrupter := Interrupter())
        for interrupter.left in (1, 7, 14, 21, 28, 35):
            with pytest.raises(KeyboardInterrupt):
                scaled(x, 3.0)
            assert not os.listdir(os.environ["NUMBA_CACHE_DIR"] + "/hybridctl")
        assert gc.isenabled()
    """
    run(program, CALL)
    assert run(CALL) == ""


def test_a_file_that_is_edited_after_its_import_does_not_get_the_old_code(run):
    edit = """
        path = pathlib.Path(sys.modules["kernels"].__file__)
        path.write_text(path.read_text().replace("factor * first", "factor + first"))
    """
    run(edit, CALL)
    run("assert scaled(x, 3.0) == 5")


BROKEN = {
    "a class is gone": "import numba.core.codegen as c; del c.JITCodeLibrary",
    "a method is gone": "import numba.core.compiler as c; del c.CompileResult._rebuild",
    "a method takes other arguments": """
        from hybridctl_plan.jit import _numba_private
        _numba_private._Library._optimize_final_module = lambda self, level: None
    """,
    "it does not import": "sys.modules['numba'] = None",
    "nothing compiles": "import numba.core.compiler as c; c.compile_extra = None",
}


@pytest.mark.parametrize("change", BROKEN)
def test_a_changed_numba_costs_one_notice_and_no_answer(run, change):
    if change == "a method is gone":  # which only loading needs
        run(CALL)
    compiled = change.startswith("a ")
    check = f"assert first(x) == 2 and hasattr(scaled.func, 'signatures') == {compiled}"
    lines = run(BROKEN[change], "\n", CALL, check).splitlines()
    (notice,) = (line for line in lines if "compiling the parts" not in line)
    assert "numba does not work as expected" in notice


def test_an_exception_from_a_signal_handler_is_not_taken_for_a_fault_of_numba(run):
    program = """
        from numba.core import event

        def time_out(*_):
            raise TimeoutError

        class Interrupter(event.Listener):
            on_start = lambda *_: None
            on_end = lambda *_: signal.raise_signal(signal.SIGTERM)

        signal.signal(signal.SIGTERM, time_out)
        with event.install_listener("numba:run_pass", Interrupter()), pytest.raises(TimeoutError):
            scaled(x, 3.0)
    """
    assert "numba" not in run(program, CALL)


@pytest.mark.parametrize("cache", ["", READ_ONLY.format("")], ids=["writable", "read-only"])
def test_ctrl_c_as_a_compilation_ends_loses_nothing(run, cache):
    program = """
        from numba.core import event

        class Interrupter(event.Listener):
            on_start = lambda *_: None

            def on_end(self, ended):
                if ended.data["dispatcher"].__name__ == "scaled":
                    signal.raise_signal(signal.SIGINT)

        with event.install_listener("numba:compile", Interrupter()):
            with pytest.raises(KeyboardInterrupt):
                scaled(x, 3.0)
    """
    assert "numba" not in run(cache, program, CALL)
