"""The `irsjax` command: pick a subcommand, parse its flags, and report failure in one line.

Importing JAX is most of the start-up, so it waits until Ctrl-C is taken care of.
"""

import atexit
import contextlib
import functools
import importlib
import io
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence

from irsjax._version import __version__
from irsjax.commands import runtime
from irsjax.files.guard import guarding

COMMANDS = {
    "design": "choose the phases for a scenario, a site, channel samples or measured powers",
    "place": "choose where on a site the surface goes, and how large it must be",
    "evaluate": "score a saved design or your own pattern, where it was made or elsewhere",
    "survey": "trace what a site gets with no surface, from its floor plan",
    "sweep": "compare schemes over a grid of scenarios or sites",
    "figures": "draw the paper's figures",
    "export": "write a saved design's pattern as CSV, .mat or a board's command",
}
_HELP_FLAGS = {"-h", "-help", "--help", "--helpfull", "--helpshort"}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on the arguments after the program's name, and return its exit status."""
    args = list(sys.argv[1:] if argv is None else argv)
    program = f"irsjax {args[0]}" if args and args[0] in COMMANDS else "irsjax"
    try:
        return _run(program, args, own_process=argv is None)
    except Exception:
        with contextlib.suppress(OSError):
            traceback.print_exc()
        _say(
            f"{program}: internal error: this is a fault in irsjax {__version__} or its "
            "installation; please report it with the traceback above"
        )
        return 70  # EX_SOFTWARE of sysexits.h. Python's own 1 would mean "target not met".


def _run(program: str, args: list[str], own_process: bool) -> int:
    """Return the exit status of success or of a foreseen failure, and raise any other."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")

    runtime.warnings_shown.clear()
    runtime.rescue = None

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in runtime.warnings_shown:
            runtime.warnings_shown.append(str(message))
            _say(f"{program}: warning: {message}")

    try:
        with warnings.catch_warnings(), guarding():
            warnings.showwarning = show_warning
            run = _load_in_own_process(program, args) if own_process else _load(args)
            run()
        if sys.stdout is not None:
            sys.stdout.flush()
        return 0
    except KeyboardInterrupt:
        if own_process:  # Python's own exit would wait for XLA's threads, or crash under them.
            runtime.exit_at_once(program)()
        _say(runtime.last_words(program))
        return 130
    except BrokenPipeError:
        _drop_output()
        return 141
    except runtime.UnmetError as error:
        _say(f"{program}: {error}")
        return 1
    except (ValueError, OSError) as error:
        _say(f"{program}: error: {error}")
    except ImportError as error:
        # This is what an extension module makes of a Ctrl-C while it loads.
        if not isinstance(error.__cause__ or error.__context__, KeyboardInterrupt):
            raise
        _say(f"{program}: interrupted")
        return 130
    except (MemoryError, RuntimeError) as error:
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
    with runtime.on_ctrl_c(runtime.exit_at_once(f"irsjax {command}")):
        from absl import app, flags, logging

    def leave_to_main(argv: list[str]) -> list[str]:
        flags.FLAGS(argv[:1])
        logging.set_verbosity(logging.WARNING)
        return argv

    sys.argv.insert(1, command)
    app.run(lambda _: main(), flags_parser=leave_to_main)


def _load_in_own_process(program: str, args: list[str]) -> Callable[[], None]:
    """As `_load`. Before the work starts and after it ends, Ctrl-C exits at once."""
    at_once = runtime.exit_at_once(program)
    with runtime.on_ctrl_c(at_once):
        # Code that was imported before may have been changed in memory, which no file shows.
        untouched = "irsjax.numerics" not in sys.modules
        runtime.share_gpu()
        runtime.relax_garbage_collector()
        run = _load(args, runtime.source_digest() if untouched else None)
        runtime.relax_garbage_collector()
        atexit.register(runtime.set_ctrl_c, at_once)
    runtime.watch_for_ctrl_c(program)
    return run


def _load(args: list[str], digest: str | None = None) -> Callable[[], None]:
    """Import the subcommand and parse its flags. The result does the work.

    With the source's `digest`, traced programs are kept beside the compiled ones.
    """
    if args[:1] == ["help"]:
        args = [*args[1:2], "--help"]
    if not args or args[0] in _HELP_FLAGS:
        return lambda: print(_overview())
    if args[0] == "--version":
        return lambda: print(f"irsjax {__version__}")

    import jax

    from irsjax.commands import parsing
    from irsjax.files.cache import cache_folder, enable_cache
    from irsjax.files.traces import keep_traces
    from irsjax.numerics.checks import check_choice, show

    if args[0].startswith("-"):
        raise ValueError(f"give a command before {show(args[0])}: {', '.join(COMMANDS)}")
    name = check_choice("command", args[0], COMMANDS)
    command = importlib.import_module(f"irsjax.commands.{name}")
    values = parsing.flags_of(command)
    for flag, _, topic in (arg.partition("=") for arg in args):
        if flag in _HELP_FLAGS:
            return functools.partial(print, parsing.help_text(command, values, topic or None))
    parsing.parse(name, values, args[1:])
    if "precision" not in values and not (
        hasattr(command, "compiles") and command.compiles(values)
    ):
        return lambda: command.run(values)

    def compute() -> None:
        if hasattr(command, "prepare"):
            command.prepare(values)
        if (folder := enable_cache()) and digest and folder == cache_folder():
            keep_traces(folder / "traced", digest)
        with jax.enable_x64(getattr(values, "precision", None) != "32"):
            command.run(values)

    return compute


def _overview() -> str:
    rows = "\n".join(f"  {name:<10}{summary}" for name, summary in COMMANDS.items())
    return (
        "usage: irsjax COMMAND [--name=value ...]\n\n"
        "Robust phase shifts, beamformers and rates for intelligent reflecting surfaces.\n\n"
        f"{rows}\n\n"
        "`irsjax COMMAND --help` lists a command's flags. `irsjax --version` prints the version."
    )


def _say(message: str) -> None:
    line = " ".join(message.splitlines())
    with contextlib.suppress(OSError):
        print("".join(c if c.isprintable() else repr(c)[1:-1] for c in line), file=sys.stderr)


def _drop_output() -> None:
    """Keep Python from failing once more when it flushes standard output at exit."""
    with contextlib.suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
