"""From a user's `hardware` and `group` to a control."""

import numpy as np

from irsjax.channels.ensemble import Ensemble
from irsjax.controls.control import Control, Elementwise, with_elements
from irsjax.controls.groups import Groups
from irsjax.controls.own import Free, OwnControl
from irsjax.idle import refuse_idle
from irsjax.surface.elements import Elements, elements_of
from irsjax.surface.groups import Group, Tiling, group_name
from irsjax.surface.hardware import Hardware

AnyHardware = Hardware | OwnControl | Control | None


def control_of(hardware: AnyHardware, group: Group = None) -> Control:
    """None stands for ideal elements, each with a phase of its own."""
    if isinstance(hardware, OwnControl):
        control: Control = Free(own=hardware)
    else:
        control = hardware if isinstance(hardware, Control) else Elementwise(elements_of(hardware))
    if group is None:
        return control
    if type(control) is not Elementwise:
        refuse_idle("Control", ["group"])
    return Groups(control.elements, tiling=Tiling(group_name(group)))


def control_on(users: Ensemble, hardware: AnyHardware) -> Control:
    """The control on an ensemble's surfaces. A site's cell is its elements, and no other may be."""
    control = control_of(hardware).on(users.surface_shapes)
    if users.cell is None:
        return control
    states, given = users.cell.hardware.states, control.states
    if control.elements == Elements() and not isinstance(control, Free):
        return with_elements(control, elements_of(users.cell.hardware))
    if given is None or len(given) != len(states) or not np.allclose(given, states):
        raise ValueError("the site's cell gives the elements' states; leave the hardware out")
    return control
