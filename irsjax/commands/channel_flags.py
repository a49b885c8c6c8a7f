"""The flags that say where a user's channel samples are."""

from absl import flags

from irsjax.channels.samples.axes import AXES, FULL_AXES
from irsjax.commands.options import Option, given
from irsjax.files.channels.reading import PLACE_KEYS
from irsjax.idle import refuse_idle

_MEANINGS = {
    "cascaded": "the cascade G = diag(IRS-to-user row) H",
    "bs_irs": "the BS-to-IRS matrix H, which with --irs_user replaces --cascaded",
    "irs_user": "the IRS-to-user row (use conj() if it was saved as the column h_r)",
    "direct": "the optional BS-to-user row (use conj() if it was saved as the column h)",
    "interferer_cascaded": "the interferers' cascades, if any",
    "interferer_direct": "the interferers' direct rows, if any",
}


FLAGS = {
    "channels": Option(
        "File of channel samples: .npz, .npy, .mat, HDF5, CSV or text. With a * in its name, the "
        "files are stacked on a first axis. Variables with the names and axes of the flags "
        f"--{', --'.join(AXES)} are read as they are. For others, give those flags a SPEC, "
        "FILE:conj(NAME[SLICE]):AXES, in which every part is optional and the slice counts from "
        "0, as in --irs_user='users.mat:conj(H[:,0,0:50]):element,sample'. NAME may be "
        "complex(RE,IM). AXES may also hold part (real, then imaginary), and row and column for "
        "element; two axes of one name are merged. The SPEC none leaves a variable out."
    ),
    **{
        name: Option(
            f"SPEC (see --channels) of {_MEANINGS[name]}. Axes: {','.join(axes)}"
            f"{', of which user is optional' * ('user' in axes)}."
        )
        for name, axes in FULL_AXES.items()
    },
    **{
        f"{link}_gain_db": Option(
            f"Power gain [dB] that the file's {link} links lack; path loss is negative. One for "
            "each BS, or one for all. Default: 0."
        )
        for link in ("cascaded", "direct")
    },
    "element_order": Option(
        "How the file's elements were flattened: row (by rows, as NumPy does), or column (as "
        "MATLAB's G(:) does), which needs --irs_shape. Default: row."
    ),
}


def channel_source(flag_values: flags.FlagValues) -> dict[str, str]:
    """The channel flags that were given, by name: all that is needed to read the samples again."""
    source = given(flag_values, FLAGS)
    if not set(source) & set(PLACE_KEYS):
        refuse_idle("no samples", source, "--")
    if source.get("element_order") == "column":
        source |= given(flag_values, ["irs_shape"])
    return source
