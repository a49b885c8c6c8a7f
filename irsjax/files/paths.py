"""Traced paths as their user holds them: read from any source, and able to save themselves."""

import os
from collections.abc import Callable
from typing import Self

import numpy as np

from irsjax.channels import paths as plain
from irsjax.files.path_slips import LEAST_GAIN_DB, check_values
from irsjax.files.path_table import read_rows, write_rows
from irsjax.files.text import show_path


class Paths(plain.Paths):
    """A ray tracer's paths, for a `Site`. Get them from `read_paths` or `trace_paths`.

    `len(paths)` counts the paths, and `paths.num_users` the users, with those that have none.
    """

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the path table, a CSV that `read_paths` reads back exactly."""
        write_rows(path, self)

    @classmethod
    def _checked(
        cls,
        links: np.ndarray,
        values: np.ndarray,
        where: Callable[[int], str],
        origin: str,
        file: str | None = None,
    ) -> Self:
        """The paths among these rows. A row without any gain only shows that its user exists."""
        users = links[links[:, 0] != plain.INCOMING, 2]
        (real,) = np.nonzero(~(values[:, plain.GAIN] <= LEAST_GAIN_DB))
        check_values(values[real], lambda row: where(real[row]))
        if (links[real, 0] == plain.INCOMING).all():
            raise ValueError(f"{origin} has no path to any user")
        return cls(links[real], values[real], users.max() + 1, file)


def read_paths(path: str | os.PathLike[str]) -> Paths:
    """Read a path table (CSV)."""
    name = show_path(path)
    links, values, lines = read_rows(path)
    return Paths._checked(
        links, values, lambda row: f"{name}, row {lines[row]}", name, os.fspath(path)
    )
