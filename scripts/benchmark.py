"""Measure irsjax against its peers, and how it scales. Prints Markdown tables.

Needs the `bench` extra. Run it on an idle machine, and compare only within one run.
"""

import itertools
import os
import platform
import sys

import jax
import numpy as np
from absl import app, flags, logging
from bench import (
    layouts,
    paths,
    proofs,
    real_size,
    release,
    rivals,
    scaling,
    sites,
    together,
    users,
    waiting,
)
from bench.timing import print_table

from irsjax.commands.runtime import share_gpu

_MODULES = (waiting, release, real_size, layouts, proofs, users, together, sites, paths, scaling)
TABLES = {name: part for module in _MODULES for name, part in module.PARTS.items()}
PARTS = (*rivals.PARTS, *TABLES)


def main(_: list[str]) -> None:
    """Run the chosen parts."""
    logging.set_verbosity(logging.WARNING)
    chosen = PARTS if flags.FLAGS.parts == ["all"] else flags.FLAGS.parts
    if unknown := set(chosen) - set(PARTS):
        print(f"unknown part {min(unknown)!r}; allowed: all, {', '.join(PARTS)}", file=sys.stderr)
        sys.exit(2)
    share_gpu()
    print(
        f"{os.cpu_count()} {platform.machine()} cores, Python {platform.python_version()}, "
        f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, NumPy {np.__version__}\n"
    )
    if rows := [part() for name, part in rivals.PARTS.items() if name in chosen]:
        print_table(rivals.HEADER, itertools.chain(*rows))
    for name, part in TABLES.items():
        if name in chosen:
            part()


if __name__ == "__main__":
    flags.DEFINE_list("parts", list(rivals.PARTS), f"What to measure: all, or {', '.join(PARTS)}.")
    flags.DEFINE_string(
        "yardstick",
        None,
        "For the part `release`: a script of your own that designs and scores the corridor within "
        "±2°. It is given a folder for its compilation cache.",
    )
    app.run(main)
