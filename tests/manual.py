"""Read the manual's examples, and run its commands at a size that suits a test."""

import math
import os
import re
import shlex
from pathlib import Path

import irsjax
from irsjax.channels.presets import SITE_PRESETS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These are not ours to ship, so a command that reads one runs only where IRSJAX_TEST_DATA has it.
PUBLIC_FILES = ("H_total.mat", "H_BI_ALL.mat", "H_IU_ALL.mat", "H_BU_ALL.mat", "four_users.npz")
# A site up to the size of a lab's board runs as it is written.
_MOST_ELEMENTS = 256
_SMALL_SHAPE = "4x4"
_SIZES = ("num_elements", "irs_side", "irs_shape")


def blocks(page, languages="python|bash|toml|csv"):
    return re.findall(rf"^```({languages})\n(.*?)^```", page.read_text(), re.M | re.S)


def write_named_file(code):
    """A block that starts with `# file: NAME` is a file for the examples after it."""
    if named := re.match(r"# file: (\S+)", code):
        Path(named[1]).write_text(code)


def lines_of(code):
    """A shell block's commands, each whole, however many lines it takes."""
    lines, pending = [], ""
    for line in code.replace("\\\n", " ").splitlines():
        pending += line + "\n"
        try:
            lines += [pending.strip()] * bool(shlex.split(pending, comments=True))
        except ValueError:  # A quotation is still open.
            continue
        pending = ""
    assert not pending, f"a quotation never ends: {pending}"
    return lines


def arguments(line):
    """Those of a plain call of irsjax, or None for a line that needs a shell."""
    words = shlex.split(line, comments=True)
    return words[1:] if words[0] == "irsjax" and not set(words) & {">", "|", "&&"} else None


def has_public_files(line):
    """Bring those that a command reads to the current folder, and say whether all are there."""
    folder = Path(os.environ.get("IRSJAX_TEST_DATA", "nowhere"))
    names = [name for name in PUBLIC_FILES if name in line and not Path(name).exists()]
    if not all((folder / name).exists() for name in names):
        return False
    for name in names:
        Path(name).write_bytes((folder / name).read_bytes())
    return True


def shrunk(args):
    """The same command with less work, where it has much.

    A scenario or a small site runs as it is written, so a page may assert what it gives.
    """
    command, *rest = args
    given = dict(arg.removeprefix("--").partition("=")[::2] for arg in rest)
    smaller = {}
    if command == "survey":
        smaller = {"bounces": 2, "rays": 20_000}
    elif command == "figures" and not given.keys() & {"coherence_symbols", "pilot_power_dbm"}:
        smaller = {"nonet_rates": None} | ({"samples": 100} if "samples" in given else {})
    elif command == "design" and given.get("channels") == "four_users.npz":
        smaller = {"iterations": 2}
    elif (site := _site(given)) and math.prod(site.irs_shape) > _MOST_ELEMENTS:
        smaller = _for_a_large_site(command, given, site)
    kept = [arg for arg in rest if arg.removeprefix("--").partition("=")[0] not in smaller]
    added = [f"--{name}" + f"={value}" * (value is not None) for name, value in smaller.items()]
    return [command, *map(_fewer_points, kept), *added]


def _site(given):
    if "site" in given:
        return irsjax.load_site(given["site"])
    return irsjax.preset(given["preset"]) if given.get("preset") in SITE_PRESETS else None


def _for_a_large_site(command, given, site):
    smaller = {"irs_shape": _SMALL_SHAPE}
    if site.bandwidth_hz is not None:
        smaller["subbands"] = 1
    if command in ("design", "place", "sweep"):
        smaller["nocertify"] = None
    if command in ("design", "sweep") and given.get("solver") != "certified":
        smaller["iterations"] = 5
    if command == "place" and "target" in given:  # Just over four half wavelengths: one size.
        smaller["max_size_m"] = 2.1 * 3e8 / float(site.frequency_hz)
    return smaller


def _fewer_points(arg):
    """Each size of surface is compiled anew, so a sweep keeps only the first."""
    if found := re.fullmatch(rf"(--vary=(?:{'|'.join(_SIZES)})=[\dx]+)[,:].*", arg):
        return found[1]
    return arg


def run_command(cli, args):
    small = shrunk(args)
    status, _, errors = cli(*small)
    # A surface that has been shrunk may miss its target, which `place` says with status 1.
    allowed = (0, 1) if small != args and args[0] == "place" else (0,)
    assert status in allowed, f"irsjax {shlex.join(small)}\n{errors}"
