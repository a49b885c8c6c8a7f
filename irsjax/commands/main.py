"""The `irsjax` command: pick a subcommand, parse its flags, and report failure in one line."""

import contextlib
import difflib
import importlib
import io
import os
import sys
import textwrap
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
from absl import flags

from irsjax._version import __version__
from irsjax.commands import runtime
from irsjax.numerics.checks import check_choice, show

COMMANDS = {
    "design": "choose the phases for a scenario or for channel samples",
    "evaluate": "score a saved design, by quadrature, by simulation or on samples",
    "sweep": "compare schemes over a grid of scenarios",
    "figures": "draw the paper's figures",
    "export": "write a saved design's pattern as CSV, .mat or a board's command",
}
_HELP_FLAGS = {"-h", "-help", "--help", "--helpfull", "--helpshort"}
_WIDTH = 100


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on the arguments after the program's name, and return its exit status."""
    if argv is None:
        runtime.relax_garbage_collector()
    args = list(sys.argv[1:] if argv is None else argv)
    program = f"irsjax {args[0]}" if args and args[0] in COMMANDS else "irsjax"
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        _say(f"{program}: warning: {message}")

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            _dispatch(args)
        if sys.stdout is not None:
            sys.stdout.flush()
        return 0
    except KeyboardInterrupt:
        _say(f"{program}: interrupted")
        return 130
    except BrokenPipeError:
        _drop_output()
        return 141
    except (ValueError, OSError) as error:
        _say(f"{program}: error: {error}")
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "out of memory" not in str(error).lower():
            raise
        _say(f"{program}: error: out of memory; use smaller arrays, batches or iteration counts")
    try:
        if sys.stdout is not None:
            sys.stdout.flush()
    except OSError:
        _drop_output()
    return 2


def launch(command: str) -> None:
    """Run one subcommand as an absl program, and exit."""
    from absl import app, logging

    def leave_to_main(argv: list[str]) -> list[str]:
        flags.FLAGS(argv[:1])
        logging.set_verbosity(logging.WARNING)
        return argv

    app.run(lambda argv: main([command, *argv[1:]]), flags_parser=leave_to_main)


def _dispatch(args: list[str]) -> None:
    if args[:1] == ["help"]:
        args = [*args[1:2], "--help"]
    if not args or args[0] in _HELP_FLAGS:
        print(_overview())
        return
    if args[0] == "--version":
        print(f"irsjax {__version__}")
        return
    if args[0].startswith("-"):
        raise ValueError(f"give a command before {show(args[0])}: {', '.join(COMMANDS)}")
    name = check_choice("command", args[0], COMMANDS)
    command = importlib.import_module(f"irsjax.commands.{name}")
    values = flags.FlagValues()
    command.define_flags(values)
    computes = getattr(command, "COMPUTES", True)
    if computes:
        flags.DEFINE_enum(
            "precision", "64", ["64", "32"], "Bits in a real number.", flag_values=values
        )
    if _HELP_FLAGS.intersection(args):
        print(_help(command, values))
        return
    _parse(name, values, args[1:])
    if not computes:
        command.run(values)
        return
    if hasattr(command, "prepare"):
        command.prepare(values)
    runtime.enable_cache()
    with jax.enable_x64(values.precision == "64"):
        command.run(values)


def _parse(name: str, values: flags.FlagValues, args: list[str]) -> None:
    try:
        stray = values([name, *args])[1:]
    except flags.UnrecognizedFlagError as error:
        nearest = difflib.get_close_matches(error.flagname.lower(), list(values), n=1, cutoff=0.5)
        hint = f" (did you mean --{nearest[0]}?)" if nearest else ""
        raise ValueError(
            f"unknown flag --{error.flagname[:60]}{hint}; see irsjax {name} --help"
        ) from None
    except flags.Error as error:
        raise ValueError(str(error)) from None
    if stray:
        raise ValueError(
            f"unexpected argument {show(stray[0])}; write each flag as --name=value, "
            "and quote a value that has spaces"
        )


def _overview() -> str:
    rows = "\n".join(f"  {name:<10}{summary}" for name, summary in COMMANDS.items())
    return (
        "usage: irsjax COMMAND [--name=value ...]\n\n"
        "Robust phase shifts, beamformers and rates for intelligent reflecting surfaces.\n\n"
        f"{rows}\n\n"
        "`irsjax COMMAND --help` lists a command's flags. `irsjax --version` prints the version."
    )


def _help(command: ModuleType, values: flags.FlagValues) -> str:
    lines = [(command.__doc__ or "").strip(), "", "Flags:"]
    for name in values:
        flag = values[name]
        text = flag.help or ""
        if flag.default not in (None, [], "") and "default" not in text.lower():
            text += f" Default: {'off' if flag.default is False else flag.default}."
        lines.append(f"  --{name}")
        lines += textwrap.wrap(
            text, _WIDTH, initial_indent=" " * 6, subsequent_indent=" " * 6, break_on_hyphens=False
        )
    return "\n".join(lines)


def _say(message: str) -> None:
    line = " ".join(message.splitlines())
    with contextlib.suppress(OSError):
        print("".join(c if c.isprintable() else repr(c)[1:-1] for c in line), file=sys.stderr)


def _drop_output() -> None:
    """Keep Python from failing once more when it flushes standard output at exit."""
    with contextlib.suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
