"""What to tell the owner of a workspace that is read in part, or not at all."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping

from hybridctl._files.schema import KEYS
from hybridctl._files.workspaces.shapes import MATRICES
from hybridctl._files.workspaces.variables import Variable, Variables, saving_line, select, survey

Sources = Mapping[str, list[str]]  # the paths that each entry is read from
_LISTED = 12
_ALSO = {"horizon": ("N",), "dt": ("Ts", "tsam"), "switch": ("switch_cost",)}
_MODELS = ("ss", "idss", "tf", "zpk")


def remapping(key: str) -> str:
    """Return the sentence that says how to read an entry from elsewhere."""
    return (
        f"To read {key} from another variable, or from one a mode, give --map {key}=NAME[,NAME...] "
        f"(names={{{key!r}: ...}} in Python). --map {key}= reads none."
    )


def notes(variables: Variables, kind: str, used: Mapping[str, str], message: str) -> Iterator[str]:
    """Say where the entry that an error starts with came from, as it may be another quantity."""
    if (key := message.partition(" ")[0]) in used:
        yield f"It is read from the variable {used[key]}."
        yield (key in ("A", "B") and candidates(variables, kind)) or remapping(key)


def _matrix_shape(variable: Variable, kind: str) -> tuple[int, ...]:
    """Return the shape of a matrix, or of one in a stack or a cell; () for anything else."""
    if variable.kind == "cell":
        return tuple(variable.content[0].shape[:2])
    if variable.kind != "array" or len(variable.shape) not in (2, 3) or 0 in variable.shape:
        return ()
    return variable.shape[:2] if kind == ".mat" else variable.shape[-2:]


def _described(path: str, variable: Variable) -> str:
    inside = f" of {variable.content[0]}" if variable.kind == "cell" else ""
    return f"{path} ({variable}{inside})"


def _last(path: str) -> str:
    return path.rpartition(".")[2]


def candidates(variables: Variables, kind: str) -> str:
    """Return the sentences that list what could be A and B, with their shapes."""
    found = survey(variables)
    shapes = {path: shape for path, x in found.items() if (shape := _matrix_shape(x, kind))}
    square = [path for path, shape in shapes.items() if shape[0] == shape[1]]
    square = [x for x in square if shapes[x][0] > 1 or _last(x)[0] in "Aa"] or square
    square.sort(key=lambda path: (_last(path)[0] not in "Aa", -shapes[path][0]))
    sizes = {shapes[path][0] for path in square[:_LISTED]}
    inputs = [x for x, shape in shapes.items() if shape[0] in sizes and _last(x)[0] not in "AaQ"]
    inputs.sort(key=lambda path: _last(path)[0] not in "Bb")
    sentences = [
        f"{key} could be: {', '.join(_described(x, found[x]) for x in paths[:_LISTED])}."
        for key, paths in (("A", square), ("B", inputs))
        if paths
    ]
    if square:
        flags = [f"--map A={_with_its_modes(square[0], square)}"]
        flags += [
            f"--map B={_with_its_modes(x, inputs)}" for x in inputs[:1] if _last(x)[0] in "Bb"
        ]
        sentences.append(f"Give, say, {' '.join(flags)} (names= in Python).")
    if models := [path for path, x in found.items() if x.label in _MODELS]:
        listed = ", ".join(f"{path} ({found[path]})" for path in models[:_LISTED])
        sentences.append(f"Only MATLAB can open {listed}. {saving_line(models[0])}")
    return " ".join(sentences)


def _with_its_modes(path: str, paths: Collection[str]) -> str:
    """Return "A1,A2,A3" for "A1"."""
    stem = path.rstrip("0123456789")
    numbered = [x for x in paths if x.startswith(stem) and x[len(stem) :].isdigit()]
    return ",".join(sorted(numbered, key=lambda x: int(x[len(stem) :]))) if path != stem else path


def unread(variables: Variables, sources: Sources, settled: Collection[str]) -> list[str]:
    """Return a doubt that lists the variables that are named like entries, and were not read."""
    used = {path for paths in sources.values() for path in paths}
    near = [path for path in _neighbours(variables, sources.get("A", ())) if path not in used]
    found = {}
    unsought = (*settled, "description", "controller", "outputs", "output_names")
    for key in (key for key in KEYS if key not in unsought):
        if paths := [path for path in near if _named_like(key, path) and path not in settled]:
            found[key] = _with_its_modes(paths[0], paths)
    if "horizon" in found and "N" in settled:
        del found["horizon"]
    if not found:
        return []
    flags = " ".join(f"--map {key}={paths}" for key, paths in found.items())
    lack = " So the plant has no input." if "B" in found else ""
    return [
        f"These variables are not read: {', '.join(found.values())}.{lack} To read them, give "
        f"{flags} (names= in Python). --map {next(iter(found))}= says that one is not meant."
    ]


def _neighbours(variables: Variables, of: Collection[str]) -> list[str]:
    """Return the fields of the struct that A is read from, if any, and then all the variables."""
    owner, fields = next(iter(of), "").rpartition(".")[0], []
    if owner and len(of) == 1:
        fields = list(survey({owner: select(variables, owner)}))
    elif owner:
        owners = [path.rpartition(".")[0] for path in of]
        first = survey({owner: select(variables, owner)})
        fields = [",".join(f"{x}.{_last(path)}" for x in owners) for path in first]
    return [*fields, *(name for name, x in variables.items() if 0 not in x.shape)]


def _named_like(key: str, path: str) -> bool:
    name = _last(path)
    if key in MATRICES:  # C is not c, but the b of an ss object is B
        lower = "|b" if key == "B" and name != path else ""
        more = "|B_?(?:[a-z]|set|cell|list|all|disc|mat)" if key == "B" else ""
        return bool(re.fullmatch(rf"{key}(?:_?\d+)?{lower}{more}", name))
    spellings = (key, *_ALSO.get(key, ()))
    return name in spellings or _bare(name) in (_bare(x) for x in spellings if len(x) > 1)


def _bare(name: str) -> str:
    return name.replace("_", "").lower()


def written_by_scipy(data: bytes) -> bool:
    """Whether a header is that of `savemat`, which unlike MATLAB's has no comma before Platform."""
    return data.startswith(b"MATLAB 5.0 MAT-file Platform")


def two_readings(variables: Variables, sources: Sources) -> list[str]:
    """Return a doubt if the stacks fit with the mode first, as numpy has it, and with it last."""
    stacks = {}
    for key in (key for key in MATRICES if len(sources.get(key, ())) == 1):
        variable = select(variables, sources[key][0])
        shape = variable.shape if variable.kind == "array" else ()
        if len(shape) == 3 or (key == "c" and len(shape) == 2 and min(shape) > 1):
            stacks[key] = shape
    if not stacks or any(len(set(shape)) > 1 or 1 in shape for shape in stacks.values()):
        return []
    return [
        f"scipy wrote this file, and {', '.join(stacks)} would fit with the mode on the first axis "
        "or on the last. It is read with the mode last, as in MATLAB. If the mode is first, save "
        "np.moveaxis(A, 0, -1), or use np.savez."
    ]
