"""What the tests of the commands share."""

import json
from pathlib import Path

import numpy as np

FIXTURES = Path(__file__).parent / "fixtures"
SMALL = f"--scenario={FIXTURES / 'scenario.toml'}"
LEVELS = ("--power_dbm=30", "--noise_dbm=-80")


def strict(text):
    def refuse(token):
        raise AssertionError(f"{token} is not JSON")

    return json.loads(text, parse_constant=refuse)


def result_of(cli, *args):
    code, out, err = cli(*args, "--json")
    assert code == 0, err
    return strict(out)


def assert_refused(outcome, *words):
    code, out, err = outcome
    assert (code, out) == (2, ""), err
    assert err.count("\n") == 1, err
    for word in words:
        assert word in err


def write_site(path, seed=0, samples=60):
    """Save Rician-like samples of 6 elements and 2 antennas, and return them."""
    rng = np.random.default_rng(seed)

    def fading(*shape):
        return 2e-6 * (rng.normal(size=shape) + 1j * rng.normal(size=shape))

    mean = 4e-6 * np.outer(np.exp(0.7j * np.arange(6) ** 2), [1, 1j])
    arrays = {"cascaded": mean + fading(samples, 6, 2), "direct": fading(samples, 2)}
    np.savez(path, **arrays)
    return arrays


def snr_by_hand(arrays, phases_rad):
    """Each sample's SNR at LEVELS, with perfect CSI."""
    row = np.exp(1j * np.ravel(phases_rad)) @ arrays["cascaded"] + arrays["direct"]
    return 1e11 * (np.abs(row) ** 2).sum(axis=1)
