"""A plan's answer in words, for the terminal and for the page."""

import math

from irsjax.channels.site.source import Site
from irsjax.studies.result import Result
from irsjax.studies.settings import Json


def mount_label(row: Json) -> str:
    return f"mounts[{row['mount']}]" + (f' "{row["name"]}"' if row["name"] else "")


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


def target_sentence(result: Result) -> str:
    """Who meets the target, with the surface and without; empty if there is none."""
    found = result.coverage
    if "target" not in found:
        return ""
    share, error, bare = (
        table["share_meeting_target"] for table in (found, found["standard_error"], found["no_irs"])
    )
    if _one_case(result):
        now, before = ("is met" if x else "is missed" for x in (share, bare))
        return f"The target of {found['target']} {now} with the surface, and {before} without."
    return (
        f"The target of {found['target']} is met for {percent(share)} of {whom(result)}"
        + f" (standard error {100 * error:.1f}%)" * (error > 0)
        + f", against {percent(bare)} with no surface."
    )


def placement_sentence(result: Result) -> str:
    """What to mount and where, or why not; empty if nothing was placed."""
    if not (plan := result.placement):
        return ""
    shapes = result.shapes
    where = "; and ".join(
        f"a surface of {rows}x{columns} elements on {mount_label(row)} at "
        f"{numbers(row['position_m'], 3)} m, facing {numbers(row['facing_deg'], 1)} degrees"
        for (rows, columns), row in zip(
            shapes, (row for row in plan["mounts"] if row["chosen"]), strict=True
        )
    )
    if plan["verdict"] == "placed":
        return f"Mount {where}."
    wish = f"{result.coverage['target']}"
    if not _one_case(result):
        wish += f" for {100 * plan['coverage']:.6g}% of {whom(result)}"
    return {
        "met": f"Mount {where}: the smallest size that gives {wish}.",
        "not_needed": f"No surface is needed for {wish}. The figures are for {where}.",
        "not_met": f"No surface of up to {plan['max_size_m']:.3g} m a side gives {wish}. "
        f"The best that was reached is with {where}.",
    }[plan["verdict"]]


def best_so_far(site: Site) -> str:
    """What an unfinished search has found."""
    where = "; and ".join(
        "{}x{} elements at ".format(*own["shape"])
        + f"{numbers(own['position_m'], 3)} m, facing {numbers(own['facing_deg'], 1)} degrees"
        for own in site.to_dict()["surfaces"]
    )
    return f"The best so far is {where}."


def mount_table(plan: Json) -> list[list[str]]:
    """Each mount's best spot, under a row of titles."""
    several = any(row["surface"] for row in plan["mounts"])
    best = {row["surface"]: float(row["score_db"]) for row in plan["mounts"] if row["chosen"]}
    table = [["Best spot of each mount", "position (m)", "facing (deg)", "against the best"]]
    for row in plan["mounts"]:
        label = f"surface {row['surface']}, " * several + mount_label(row)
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
