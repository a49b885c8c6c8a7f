"""The flags that say where a user's channel samples are."""

from absl import flags

from irsjax.channels.sample_axes import AXES, FULL_AXES
from irsjax.files.channel_source import OPTION_KEYS, PLACE_KEYS

_MEANINGS = {
    "cascaded": "the cascade G = diag(IRS-to-user row) H",
    "bs_irs": "the BS-to-IRS matrix H, which with --irs_user replaces --cascaded",
    "irs_user": "the IRS-to-user row (use conj() if it was saved as the column h_r)",
    "direct": "the optional BS-to-user row (use conj() if it was saved as the column h)",
    "interferer_cascaded": "the interferers' cascades, if any",
    "interferer_direct": "the interferers' direct rows, if any",
}


def define_channel_flags(flag_values: flags.FlagValues) -> None:
    """Define --channels, a flag for the spec of each channel variable, the gains and the order."""
    flags.DEFINE_string(
        "channels",
        None,
        "File of channel samples: .npz, .npy, .mat, HDF5, CSV or text. With a * in its name, the "
        "files are stacked on a first axis. Variables with the names and axes of the flags "
        f"--{', --'.join(AXES)} are read as they are. For others, give those flags a SPEC, "
        "FILE:conj(NAME[SLICE]):AXES, in which every part is optional and the slice counts from "
        "0, as in --irs_user='users.mat:conj(H[:,0,0:50]):element,sample'. NAME may be "
        "complex(RE,IM). AXES may also hold part (real, then imaginary), and row and column for "
        "element; two axes of one name are merged. The SPEC none leaves a variable out.",
        flag_values=flag_values,
    )
    for name, axes in FULL_AXES.items():
        flags.DEFINE_string(
            name,
            None,
            f"SPEC (see --channels) of {_MEANINGS[name]}. Axes: {','.join(axes)}"
            f"{', of which user is optional' * ('user' in axes)}.",
            flag_values=flag_values,
        )
    for link in ("cascaded", "direct"):
        flags.DEFINE_string(
            f"{link}_gain_db",
            None,
            f"Power gain [dB] that the file's {link} links lack; path loss is negative. One for "
            "each BS, or one for all. Default: 0.",
            flag_values=flag_values,
        )
    flags.DEFINE_string(
        "element_order",
        None,
        "How the file's elements were flattened: row (by rows, as NumPy does), or column (as "
        "MATLAB's G(:) does), which needs --irs_shape. Default: row.",
        flag_values=flag_values,
    )


def channel_source(flag_values: flags.FlagValues) -> dict[str, str]:
    """The channel flags that were given, by name: all that is needed to read the samples again."""
    values = {name: flag_values[name].value for name in (*PLACE_KEYS, *OPTION_KEYS)}
    source = {name: value for name, value in values.items() if value is not None}
    if source and not set(source) & set(PLACE_KEYS):
        raise ValueError(f"--{next(iter(source))} has no effect without a file; give --channels")
    shape = flag_values["irs_shape"].value if "irs_shape" in flag_values else None
    if source.get("element_order") == "column" and shape is not None:
        source["irs_shape"] = shape
    return source
