"""A plan's answer in words, for the terminal and for the page."""

import math
from collections.abc import Callable

from irsjax.channels.site.source import Site
from irsjax.studies.result import Result
from irsjax.studies.settings import Json


def mount_label(row: Json) -> str:
    """A mount as the site's file knows it."""
    return f"mounts[{row['mount']}]" + (f' "{row["name"]}"' if row["name"] else "")


def mount_name(row: Json) -> str:
    """A mount for a reader who has not seen that file."""
    return f'"{row["name"]}"' if row["name"] else f"mount {row['mount'] + 1}"


def numbers(values: list[float], decimals: int) -> str:
    """A position or a facing, as in (12.5, 0, 2.5)."""
    return "(" + ", ".join(f"{round(x, decimals) + 0:.12g}" for x in values) + ")"


def percent(share: float) -> str:
    """Rounded down, so that it never flatters."""
    return f"{math.floor(1000 * share + 1e-6) / 10:g}%"


def whom(result: Result) -> str:
    """What a share is of."""
    site = result.site
    return "the area" if site.get("area") else "the users" if len(site["users"]) != 1 else "cases"


def _one_case(result: Result) -> bool:
    """Whether there is one user and no tolerance, so that a share is all or nothing."""
    return whom(result) == "cases" and result.coverage.get("conditions", 1) == 1


def wish(result: Result) -> str:
    """The target, with any margin that was asked for."""
    margin = result.coverage.get("required_margin_db")
    return f"{result.coverage['target']}" + (f" with {margin:g} dB to spare" if margin else "")


def _goal(result: Result) -> str:
    share = result.coverage.get("required_share") or result.placement["coverage"]
    return wish(result) + f" for {100 * share:.6g}% of {whom(result)}" * (not _one_case(result))


def verdict_sentence(result: Result, label: Callable[[Json], str] = mount_label) -> str:
    """That no surface is needed, or else what to mount and where; empty if there is neither."""
    if result.needless:
        return f"No surface is needed for {_goal(result)}."
    return _placement_sentence(result, label) if result.placement else ""


def margin_sentence(result: Result) -> str:
    """What can be lost before the target is missed; empty if that is not known or not wanted."""
    if result.coverage.get("margin_db") is None or result.needless:
        return ""
    margin, share = float(result.coverage["margin_db"]), result.coverage["required_share"]
    target = result.coverage["target"]
    who = "the user" if _one_case(result) else f"{100 * share:.6g}% of {whom(result)}"
    if margin == math.inf:
        return "No likely loss would make it miss the target."
    if margin == -math.inf:
        return f"There is no margin, and no more power would give {target} to {who}."
    if margin < 0:
        more = math.ceil(-10 * margin) / 10
        return f"There is no margin: every link needs {more:g} dB more to give {target} to {who}."
    less = math.floor(10 * margin) / 10
    return (
        f"The margin is {less:g} dB: if every link loses that much, {who} can still get {target}."
    )


def target_sentence(result: Result) -> str:
    """Who meets the target, with the surface and without; empty if there is none."""
    found = result.coverage
    if "target" not in found:
        return ""
    share, error, bare = (
        table["share_meeting_target"] for table in (found, found["standard_error"], found["no_irs"])
    )
    plate = (
        None if result.needless else result.comparison.get("plate", {}).get("share_meeting_target")
    )
    if _one_case(result):
        now, before = ("is met" if x else "is missed" for x in (share, bare))
        said = f"{now} with the surface, and {before} without{result.mark}"
        return f"The target of {wish(result)} {said}."
    return (
        f"The target of {wish(result)} is met for {percent(share)} of {whom(result)}"
        + f" (standard error {100 * error:.1f}%)" * (error > 0)
        + f", against {percent(bare)} with no surface{result.mark}."
        + ("" if plate is None else f" A flat metal plate would meet it for {percent(plate)}.")
    )


def _placement_sentence(result: Result, label: Callable[[Json], str]) -> str:
    plan, shapes = result.placement, result.shapes
    where = "; and ".join(
        f"a surface of {rows}x{columns} elements on {label(row)} at "
        f"{numbers(row['position_m'], 3)} m, facing {numbers(row['facing_deg'], 1)} degrees"
        for (rows, columns), row in zip(
            shapes, (row for row in plan["mounts"] if row["chosen"]), strict=True
        )
    )
    if plan["verdict"] == "placed":
        return f"Mount {where}."
    if plan["verdict"] == "met":
        return f"Mount {where}: the smallest size that gives {_goal(result)}."
    return (
        f"No surface of up to {plan['max_size_m']:.3g} m a side gives {_goal(result)}. "
        f"The best that was reached is with {where}."
    )


def best_so_far(site: Site) -> str:
    """What an unfinished search has found."""
    where = "; and ".join(
        "{}x{} elements at ".format(*own["shape"])
        + f"{numbers(own['position_m'], 3)} m, facing {numbers(own['facing_deg'], 1)} degrees"
        for own in site.to_dict()["surfaces"]
    )
    return f"The best so far is {where}."


def mount_table(plan: Json, name: Callable[[Json], str] = mount_label) -> list[list[str]]:
    """Each mount's best spot, under a row of titles."""
    several = any(row["surface"] for row in plan["mounts"])
    best = {row["surface"]: float(row["score_db"]) for row in plan["mounts"] if row["chosen"]}
    table = [["Best spot of each mount", "position (m)", "facing (deg)", "against the best"]]
    for row in plan["mounts"]:
        label = f"surface {row['surface']}, " * several + name(row)
        if row["problem"]:
            table.append([label, "", "", "faces away" if "position_m" in row else "no room"])
            continue
        score = float(row["score_db"])
        loss = f"{score - best[row['surface']]:+.1f} dB" if score > -math.inf else "no signal"
        cells = numbers(row["position_m"], 3), numbers(row["facing_deg"], 1)
        table.append([label, *cells, "chosen" if row["chosen"] else loss])
    return table


def size_table(plan: Json) -> list[list[str]]:
    """The sizes that were tried, likewise."""
    return [["Sizes tried", "height x width (m)", "meets the target", "enough"]] + [
        [
            " and ".join("{}x{}".format(*shape) for shape in row["shapes"]),
            " and ".join("{:.3g} x {:.3g}".format(*size) for size in row["sizes_m"]),
            percent(row["share_meeting_target"]),
            "yes" if row["met"] else "no",
        ]
        for row in plan["sizes"]
    ]
