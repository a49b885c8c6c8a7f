import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from irsjax.files.quantities import UNITS, parse_quantities, parse_quantity


@pytest.mark.parametrize(
    ("unit", "expected", "texts"),
    [
        ("dBm", 30, ["30", "30dBm", "30 dbm", "1 W", "1000mW", "0dBW", "1\u00a0watt", "1e-3kW"]),
        ("dBm", -90, ["−90 dBm", "1pW", "1e-12W", "1e-6 µW", "-120dBW", "1e-9mw"]),
        ("dBm", -math.inf, ["0W", "-inf dBm"]),
        ("dB", 3, ["3dB", "3 DB"]),
        ("dBi", 2.15, ["2.15 dBi", "2.15dB", "0dBd"]),
        ("linear", 100, ["100", "20dB", "20 dB"]),
        ("linear", math.inf, ["inf dB", "1e9dB", "∞"]),
        ("rad", math.pi / 6, ["30deg", "30°", "30 º", "30 degrees", "pi/6", "π/6 rad"]),
        ("deg", 30, ["30", "30°", "pi/6", "pi/6rad"]),
        ("m", 1100, ["1.1 km", "1100m", "110000cm", "1.1e6mm", "1100 metres"]),
        ("Hz", 2.4e9, ["2.4 GHz", "2400MHz", "2.4ghz", "0.0024THz", "2.4e6 kHz", "2.4e9Hz"]),
        ("wavelengths", 0.5, ["0.5λ", "λ/2", "lambda/2", "0.5 wavelengths"]),
        ("probability", 0.95, ["95%", "95 %", ".95"]),
    ],
)
def test_units_are_converted(unit, expected, texts):
    for text in texts:
        assert parse_quantity("x", text, unit) == pytest.approx(expected, rel=1e-15), text
        assert parse_quantities("x", text, unit) == parse_quantity("x", text, unit), text


@pytest.mark.parametrize(
    ("text", "unit", "cause"),
    [
        ("30dB", "dBm", "dBm, dBW, kW, W, mW"),
        ("1MW", "dBm", "dBm, dBW"),
        ("-174 dBm/Hz", "dBm", "dBm, dBW"),
        ("-1W", "dBm", "negative power"),
        ("900mHz", "Hz", "Hz, kHz, MHz, GHz or THz"),
        ("3dBm", "linear", "plain power ratio or a value in dB"),
        ("3 ft", "m", "m, mm, cm or km"),
        ("5mm", "wavelengths", "wavelengths or λ"),
        ("2dB", "no unit", "without a unit"),
        ("30,45deg", "rad", "last number only"),
        ("0,10 dB", "linear", "last number only"),
        ("[1km,2]m", "m", "1km m"),
        ("0:5:30", "dBm", "only --vary takes a range"),
    ],
)
def test_a_wrong_unit_is_refused_by_naming_the_right_ones(text, unit, cause):
    with pytest.raises(ValueError, match=f"^x .*{cause}"):
        parse_quantities("x", text, unit)


@pytest.mark.parametrize(
    "value",
    [
        "0,30deg;45 deg,90°",
        "[0 30 deg; 45 deg pi/2]",
        "[0 30; 45 90] deg",
        "[[0, 30], [45, 90]]°",
        "(0, 30 deg), (45 deg, 90 deg)",
        [[0, "30 deg"], ["45°", math.pi / 2]],
    ],
)
def test_lists_take_units(value):
    np.testing.assert_allclose(parse_quantities("x", value, "rad"), np.radians([[0, 30], [45, 90]]))


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(
    st.lists(st.sampled_from([*"019.-e,; []()/%°λ", "pi", "inf", "nan", "dB", "W", "km"])),
    st.sampled_from(list(UNITS)),
)
def test_any_text_gives_numbers_or_a_one_line_refusal(parts, unit):
    try:
        assert isinstance(parse_quantities("x", "".join(parts), unit), float | list)
    except ValueError as error:
        assert str(error).startswith("x ") and "\n" not in str(error)
