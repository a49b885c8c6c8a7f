"""Octave's default format, the text that its `save` writes."""

import math
import re
from collections.abc import Iterator

import numpy as np

from irsjax.files.containers import stored
from irsjax.files.containers.stored import Contents, damaged

_START = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)$", re.MULTILINE)
_KEY = re.compile(r"\s*[#%] (\w+): *(.*)")
_NUMERIC = re.compile(r"(float |u?int\d+ )?(complex )?(matrix|scalar)|null_matrix")
_PUNCTUATION = str.maketrans("(,)", "   ")

# A variable's name and type, and the text up to the next variable.
_Block = tuple[str, str, str]


def list_octave(text: str) -> Contents | None:
    """The variables of a text, or None if it is not Octave's. A field is named `struct.field`."""
    if not _START.search(text, 0, 2**12):
        return None
    _, *words = _START.split(text)
    if not text.endswith("\n"):  # Its last number may have lost digits.
        raise damaged("its last line is incomplete")
    blocks = zip(words[::3], words[1::3], words[2::3], strict=True)
    contents: Contents = {}
    for block in blocks:
        contents |= _named(block, blocks)
        stored.check_count(len(contents))
    return contents


def _named(block: _Block, later: Iterator[_Block], mark: str = "") -> Contents:
    return {mark + block[0].strip() + rest: entry for rest, entry in _value(block, later).items()}


def _value(block: _Block, later: Iterator[_Block]) -> Contents:
    """The arrays in one variable. What a container holds is taken from the `later` blocks."""
    name, kind, body = block[0], block[1].strip(), block[2]
    keys: dict[str, str] = {}
    at = 0
    while match := _KEY.match(body, at):
        keys[match[1]], at = match[2], match.end()
        if match[1] == "ndims":  # The lengths are on the next line.
            at = body.index("\n", at + 1)
            keys["shape"] = body[match.end() : at]
    sides = keys.get("shape") or f"{keys.get('rows', 1)} {keys.get('columns', 1)}"
    shape = tuple(map(int, sides.split()))

    def following(count: int) -> Iterator[_Block]:
        for _ in range(count):
            if (block := next(later, None)) is None:
                raise damaged(f"{name} ends early")
            yield block

    if _NUMERIC.fullmatch(kind):
        numbers = np.array(body[at:].translate(_PUNCTUATION).replace("NA", "nan").split(), float)
        if numbers.size != math.prod(shape) * (1 + ("complex" in kind)):
            raise damaged(f"the length of {name} does not match its shape")
        numbers = numbers.astype("f") if "float" in kind else numbers
        numbers = numbers.view(numbers.dtype.char.upper()) if "complex" in kind else numbers
        return {"": stored.in_memory(numbers.reshape(shape, order="F" if "shape" in keys else "C"))}
    if kind == "cell":
        entries = [_value(entry, later) for entry in following(math.prod(shape))]
        order = np.arange(len(entries)).reshape(shape, order="F").flat
        return stored.stack(shape, [entries[i] for i in order]) or {"": "an empty cell array"}
    fields: Contents = {}
    if kind in ("struct", "scalar struct", "class", "function handle"):
        # A struct array holds each of its fields as a cell array.
        count = re.search(r"^[#%] length: (\d+)", body, re.MULTILINE)
        for field in following(int(count[1]) if count else 0):
            fields |= _named(field, later, ".")
    advice = ", to be converted with full" * bool(re.search("sparse|diagonal", kind))
    return fields if kind.endswith("struct") else {"": f"an Octave {kind[:40]}{advice}"}
