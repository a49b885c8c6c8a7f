"""Waves through a surface, links over the noise, and estimates that come with samples."""

import jax
import numpy as np
import pytest

import irsjax

KEY = jax.random.key(0)
LEVELS = {"power_dbm": 0, "noise_dbm": 0}


def test_a_user_behind_a_surface_hears_what_its_mirror_image_does():
    site = irsjax.Site(
        frequency_hz=3e9,
        noise_dbm=-90,
        base_stations=[{"position_m": (9, 4, 0), "power_dbm": 10, "shape": (1, 2)}],
        surfaces=[
            {"position_m": (0, 0, 0), "facing_deg": (0, 0), "shape": (2, 3), "transmittance": 0.25}
        ],
        users=[{"position_m": (3, -1, 0)}, {"position_m": (-3, -1, 0)}],
        rician_irs_user=np.inf,
    )
    links, v = irsjax.draw_links(KEY, site), np.exp(1j * np.arange(6))
    np.testing.assert_allclose(links.irs_user[1], links.irs_user[0] / 2, rtol=1e-4)
    assert irsjax.Site.from_dict(site.to_dict()) == site
    rows = (np.asarray(links.irs_user) * v.conj()) @ np.asarray(links.bs_irs) + links.direct
    loud = irsjax.draw_links(KEY, site, over_noise=True)
    np.testing.assert_allclose(loud.effective(v), 1e5 * rows, rtol=1e-4)
    with pytest.warns(irsjax.FacingWarning):
        site.replace(**{"surfaces[0].transmittance": 0})


def noisy_samples():
    rng = np.random.default_rng(0)
    true, noise = rng.normal(size=(2, 40, 7, 2, 2)) @ [1, 1j]
    known = true + 0.5 * noise
    estimates = irsjax.ChannelData(known[:, :6], direct=known[:, 6])
    return irsjax.ChannelData(true[:, :6], direct=true[:, 6], estimates=estimates), true, known


def test_the_beam_follows_the_given_estimates_and_the_rate_the_true_channel():
    data, true, known = noisy_samples()
    v = np.exp(1j * np.arange(6))
    model = irsjax.sample_model(data.take(slice(0, None, 2)), **LEVELS)
    e, estimate = (np.append(v.conj(), 1) @ x[::2] for x in (true, known))
    gain = abs((e * estimate.conj()).sum(1)) ** 2 / (abs(estimate) ** 2).sum(1)
    rate = irsjax.evaluate(model, v).ergodic_rate
    np.testing.assert_allclose(rate, np.log2(1 + gain).mean(), rtol=1e-5)
    error = np.mean(abs(true - known)[:, :6] ** 2)
    np.testing.assert_allclose(irsjax.fit_model(data, **LEVELS).csi.cascaded, error, rtol=1e-5)


@pytest.mark.slow
def test_held_out_samples_keep_their_own_estimates():
    data = noisy_samples()[0]
    found = irsjax.design_from_samples(KEY, data, **LEVELS)
    held = found.held_out.samples.direct - found.held_out.errors.direct
    assert abs(held[:, None] - data.estimates.direct[None]).sum(-1).min(1).max() < 1e-5
    assert found.design.optimality_gap < 0.05


def test_estimates_must_fit_and_leave_no_room_for_delta():
    data = noisy_samples()[0]
    with pytest.raises(ValueError, match="take the place of delta"):
        irsjax.sample_model(data, delta_direct=0.1, **LEVELS)
    with pytest.raises(ValueError, match="estimates must be a ChannelData"):
        irsjax.ChannelData(data.cascaded, estimates=data.estimates.take([0, 1]))
    assert data.checksum() != irsjax.ChannelData(data.cascaded, direct=data.direct).checksum()
