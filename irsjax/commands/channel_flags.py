"""The flags that say where a user's channel samples are."""

from absl import flags

from irsjax.channels.sample_axes import AXES

_MEANINGS = {
    "cascaded": "the cascade G = diag(IRS-to-user row) H",
    "bs_irs": "the BS-to-IRS matrix H, which with --irs_user replaces --cascaded",
    "irs_user": "the IRS-to-user row (use conj() if it was saved as the column h_r)",
    "direct": "the optional BS-to-user row (use conj() if it was saved as the column h)",
    "interferer_cascaded": "the interferers' cascades, if any",
    "interferer_direct": "the interferers' direct rows, if any",
}


def define_channel_flags(flag_values: flags.FlagValues) -> None:
    """Define --channels, and a flag for the spec of each channel variable."""
    flags.DEFINE_string(
        "channels",
        None,
        "File of channel samples: .npz, .mat or HDF5. Variables with the names and axes of the "
        f"flags --{', --'.join(AXES)} are read as they are. For others, give those flags a SPEC, "
        "FILE:conj(NAME[SLICE]):AXES, in which every part is optional and the slice counts from "
        "0, as in --irs_user='users.mat:conj(H[:,0,0:50]):element,sample'. The SPEC none leaves "
        "a variable out.",
        flag_values=flag_values,
    )
    for name, axes in AXES.items():
        flags.DEFINE_string(
            name,
            None,
            f"SPEC (see --channels) of {_MEANINGS[name]}. Axes: {','.join(axes)}.",
            flag_values=flag_values,
        )


def channel_source(flag_values: flags.FlagValues) -> dict[str, str]:
    """The channel flags that were given, by name."""
    values = {name: flag_values[name].value for name in ("channels", *AXES)}
    return {name: value for name, value in values.items() if value is not None}
