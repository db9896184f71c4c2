"""Bring an earlier release's checkpoint to the present format, under that release's rules."""

from typing import Any

from torchtpa.settings.stored import upgraded_settings


def upgraded_checkpoint(record: dict[str, Any]) -> dict[str, Any]:
    if record["format_version"] > 1:
        return record
    settings, search = upgraded_settings(record["settings"], 1), record["search"]
    popsize, count = settings["popsize"] << search["restarts"], dict(search["episodes"])
    stall = {
        "window": count.pop("window", settings["stall_generations"]),
        "recent": [[value] for value in count.pop("recent")],
    }
    return record | {
        "settings": settings,
        "judge": record["judge"] | {"last_return": None},
        "search": search
        | {
            "start": {"sigma": settings["sigma"], "popsize": popsize, "number": search["restarts"]},
            "episodes": count | {"popsize": popsize, "most_popsize": popsize},
            "stall": stall,
            "horizon": None,
            "waiting": [],
            "parked": None,
            "duel_due": False,
            "defeats": 0,
        },
    }
