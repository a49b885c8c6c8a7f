"""What turns a model's figures, which are per hertz and over the noise, into Mbit/s and dBm."""

from jax import Array

from irsjax.numerics.records import Record, static
from irsjax.numerics.types import AnyArray, Quantity
from irsjax.surface.arrays import namespace

THERMAL_DBM_PER_HZ = -174.0  # kT at 290 K


class Radio(Record):
    """A site's noise over its whole band, and those of its other fields that it states."""

    noise_dbm: Quantity
    bandwidth_hz: AnyArray | None = None
    max_bits_per_hz: AnyArray | None = None
    overhead: AnyArray | None = None
    # The figure that its levels, maps and targets in bit/s/Hz are of: with pilots, the net rate.
    rate: str = static(default="ergodic_rate")

    def received_dbm(self, snr: AnyArray) -> Array:
        """The level of a signal that is `snr` times the noise."""
        return 10 * namespace(snr, self).log10(snr) + self.noise_dbm

    def throughput_mbps(self, rates: AnyArray) -> Array:
        """The throughput (...) of sub-bands whose rates in bit/s/Hz are (..., K)."""
        if self.bandwidth_hz is None:
            raise ValueError("throughput_mbps needs the site's bandwidth_hz")
        xp = namespace(rates, self)
        rates = rates if self.max_bits_per_hz is None else xp.minimum(rates, self.max_bits_per_hz)
        kept = 1 if self.overhead is None else 1 - self.overhead
        return xp.mean(rates, axis=-1) * (kept * self.bandwidth_hz / 1e6)
