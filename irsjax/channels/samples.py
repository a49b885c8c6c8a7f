"""A user's own channel samples, checked and held as NumPy arrays."""

import dataclasses
import numbers
import zlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from irsjax.channels import sample_axes
from irsjax.channels.sample_axes import AXES, Layout, Reading, Shape


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class ChannelData:
    """S samples of the true channels, as linear amplitudes that include path loss.

    The effective channel of sample s is the row e = vᴴ cascaded[s] + direct[s]. An axis of
    length 1 may be left out wherever the sizes allow only one reading. The attributes are
    complex and read-only, and share memory with the arguments where they can.

    Args:
        cascaded: (S, N, M), the cascade G = diag(hᵣᴴ) H.
        bs_irs: (S, N, M), or (N, M) if it is fixed: H. With `irs_user`, in place of `cascaded`.
        irs_user: (S, N), the row hᵣᴴ.
        direct: (S, M), the row hᴴ. Zero by default.
        interferer_cascaded: (S, K, N, Mₖ), each interferer's cascade. Zero by default.
        interferer_direct: (S, K, Mₖ), each interferer's direct row. Zero by default. With
            neither interferer array, K is 0.
    """

    cascaded: np.ndarray
    direct: np.ndarray
    interferer_cascaded: np.ndarray
    interferer_direct: np.ndarray

    def __init__(
        self,
        cascaded: ArrayLike | None = None,
        *,
        bs_irs: ArrayLike | None = None,
        irs_user: ArrayLike | None = None,
        direct: ArrayLike | None = None,
        interferer_cascaded: ArrayLike | None = None,
        interferer_direct: ArrayLike | None = None,
    ) -> None:
        values = (cascaded, bs_irs, irs_user, direct, interferer_cascaded, interferer_direct)
        given = {n: _numeric(n, v) for n, v in zip(AXES, values, strict=True) if v is not None}
        shapes = {n: a.shape for n, a in given.items() if not sample_axes.is_absent(n, a.shape)}
        layout = _only_layout(shapes)
        arrays = {n: _complex(n, to_canonical(n, given[n], layout[n])) for n in layout}
        if "cascaded" not in arrays:
            with np.errstate(over="ignore", invalid="ignore"):
                product = arrays.pop("irs_user")[:, :, None] * arrays.pop("bs_irs")
            arrays["cascaded"] = _complex("the product of bs_irs and irs_user", product)
        self._store(_with_zeros(arrays))

    @property
    def num_samples(self) -> int:
        """S."""
        return self.cascaded.shape[0]

    @property
    def num_elements(self) -> int:
        """N, the elements of the surface."""
        return self.cascaded.shape[1]

    @property
    def num_antennas(self) -> int:
        """M, the antennas of the serving base station."""
        return self.cascaded.shape[2]

    @property
    def num_interferers(self) -> int:
        """K."""
        return self.interferer_direct.shape[1]

    def take(self, indices_or_slice: ArrayLike | slice) -> "ChannelData":
        """The samples picked by an index, a list of indices, a Boolean mask or a slice."""
        index: Any = indices_or_slice
        try:
            index = index if isinstance(index, slice) else np.atleast_1d(index)
            picked = np.arange(self.num_samples)[index]
        except (IndexError, TypeError, ValueError):
            picked = np.empty(0)
        if picked.ndim != 1 or picked.size == 0:
            raise ValueError(
                "take needs a slice, a mask or whole indices that pick at least one of the "
                f"samples 0 to {self.num_samples - 1}"
            )
        part = object.__new__(ChannelData)
        part._store({name: _rows(a, index, picked.size) for name, a in vars(self).items()})
        return part

    def split(self, holdout: float, seed: int) -> "tuple[ChannelData, ChannelData | None]":
        """Split at random into (training, held_out), with the share `holdout` held out.

        Nothing is held out if `holdout` is 0 or there is one sample. Otherwise each part has at
        least one sample. Both parts keep the samples' order.
        """
        if not isinstance(holdout, numbers.Real) or not 0 <= float(holdout) < 1:
            raise ValueError(f"holdout must be at least 0 and below 1, not {holdout!r}")
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise ValueError(f"seed must be a whole number, 0 or above, not {seed!r}")
        if holdout == 0 or self.num_samples == 1:
            return self, None
        count = min(max(round(float(holdout) * self.num_samples), 1), self.num_samples - 1)
        held = np.random.default_rng(seed).permutation(self.num_samples) < count
        return self.take(~held), self.take(held)

    def checksum(self) -> int:
        """CRC-32 of the samples, which tells whether a later run has the same ones."""
        total = 0
        for array in vars(self).values():
            step = max(2**20 // max(array[0].size, 1), 1)
            for first in range(0, len(array), step):
                total = zlib.crc32(np.asarray(array[first : first + step]).tobytes(), total)
        return total

    def __repr__(self) -> str:
        return (
            f"ChannelData(num_samples={self.num_samples}, num_elements={self.num_elements}, "
            f"num_antennas={self.num_antennas}, num_interferers={self.num_interferers})"
        )

    def _store(self, arrays: dict[str, np.ndarray]) -> None:
        for name, array in arrays.items():
            view = array.view()
            view.flags.writeable = False
            object.__setattr__(self, name, view)


def to_canonical(variable: str, array: np.ndarray, reading: Reading) -> np.ndarray:
    """A view of `array` with all the axes of `variable`, in canonical order."""
    named = [reading.index(axis) for axis in AXES[variable] if axis in reading]
    unnamed = [position for position, axis in enumerate(reading) if axis is None]
    sizes = sample_axes.axis_sizes(variable, array.shape, reading)
    return array.transpose(named + unnamed).reshape(tuple(sizes.values()))


def _numeric(name: str, value: ArrayLike) -> np.ndarray:
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them or drop those samples")
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of concrete numbers") from error
    if array.dtype.kind not in "iufc":
        hint = "; read_channels reads files" if array.dtype.kind == "U" else ""
        raise ValueError(f"{name} must hold real or complex numbers, not {array.dtype}{hint}")
    return array


def _only_layout(shapes: dict[str, Shape]) -> Layout:
    sample_axes.check_variables(shapes)
    for name, shape in shapes.items():
        sample_axes.check_entries(name, shape)
    found = sample_axes.canonical_layouts(shapes)
    if not found:
        expected = "; ".join(
            f"{name} has shape {shape} for ({', '.join(AXES[name])})"
            for name, shape in shapes.items()
        )
        raise ValueError(f"the channel sizes do not match: {expected}")
    for name, shape in shapes.items():
        full = {tuple(sample_axes.axis_sizes(name, shape, one[name]).values()) for one in found}
        if len(full) > 1:
            raise ValueError(
                f"{name} has the ambiguous shape {shape}: reshape it to "
                f"{' or '.join(map(str, sorted(full)))}, for ({', '.join(AXES[name])})"
            )
    sample_axes.check_limits(shapes, found[0])
    return found[0]


def _complex(name: str, array: np.ndarray) -> np.ndarray:
    single = array.dtype.char in "efF"
    with np.errstate(over="ignore", invalid="ignore"):
        array = array.astype(np.complex64 if single else np.complex128, copy=False)
    finite = np.isfinite(array)
    if not finite.all():
        sample = np.unravel_index(np.argmin(finite), finite.shape)[0]
        raise ValueError(
            f"{name} has NaN or infinite values, first in sample {sample} (counting from 0); "
            "every entry must be finite"
        )
    return array


def _with_zeros(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Fill in the missing links with zeros that take no memory."""
    samples, elements, antennas = arrays["cascaded"].shape
    other = arrays.get("interferer_cascaded", arrays.get("interferer_direct"))
    count, width = (0, 1) if other is None else (other.shape[1], other.shape[-1])
    shapes = {
        "direct": (samples, antennas),
        "interferer_cascaded": (samples, count, elements, width),
        "interferer_direct": (samples, count, width),
    }
    zero = np.zeros((), arrays["cascaded"].dtype)
    return {name: np.broadcast_to(zero, shape) for name, shape in shapes.items()} | arrays


def _rows(array: np.ndarray, index: Any, count: int) -> np.ndarray:
    if array.strides[0] == 0:  # A broadcast view stays one.
        return np.broadcast_to(array[:1], (count, *array.shape[1:]))
    return array[index]
