"""Save and restore a filter's memory."""

from types import NoneType
from typing import Any

import numpy as np

from ...engine import archive
from ...engine.errors import InputError
from ...engine.floats import HUGE
from ...engine.storage import PathLike
from ..algebra import lower_factor

FORMAT = 2


def save(path: PathLike, identity: dict[str, Any], memory: dict[str, Any]) -> None:
    """Write the memory, with what identifies the filter that it belongs to."""
    archive.save(path, "filter", FORMAT, {"filter": identity, "memory": memory})


def load(path: PathLike, identity: dict[str, Any], template: dict[str, Any]) -> dict[str, Any]:
    """Return the stored memory, if it is this filter's and has the template's form."""
    with archive.opened(path, "filter", FORMAT) as (content, version):
        for setting, ours in identity.items():
            if (theirs := content["filter"][setting]) != ours:
                raise InputError(
                    f"It was saved with {setting} {str(theirs)[:200]}, but this filter has {ours}. "
                    "Construct the filter as it was then."
                )
        stored = _from_format_1(content["memory"], template) if version == 1 else content["memory"]
        return {key: _like(key, stored[key], value) for key, value in template.items()}


def _from_format_1(memory: dict[str, Any], template: dict[str, Any]) -> dict[str, Any]:
    """A Gaussian filter of format 1 kept no factor. A cloud knew only one fixed step, so it chooses afresh."""
    memory = memory | {"strays": np.zeros_like(template["strays"])}
    if "doubts" not in memory:
        belief = np.vstack([memory["mean"], lower_factor(memory["cov"])])
        return memory | {"belief": belief, "steps": np.array([memory["next_step"], 0.0]), "forced": 0}
    unchosen = {"scheme": 0, "tolerance": 1.0, "scale": np.ones_like(template["scale"]), "first_step": np.inf}
    return (
        memory
        | unchosen
        | {
            "step": np.inf,
            "probed_gap": 0.0,
            "forced": 0,
            "budget": 1.0,
            "probed_steps": 0.0,
            "warnings": memory["doubts"],
        }
    )


def _like(key: str, stored: Any, template: Any) -> Any:
    """Return a checkpoint's entry, if it has the template's form."""
    if (key, type(stored)) in (("time", NoneType), ("inputs", NoneType)):
        return None
    if isinstance(template, list):
        return [str(item) for item in stored]
    if isinstance(template, np.ndarray):
        sound = stored.shape == template.shape and (key == "innovations" or (stored < np.inf).all())
    elif isinstance(template, int):
        sound = type(stored) is int and 0 <= stored < 2**63
    elif key == "log_likelihood":
        sound = (stored := float(stored)) < HUGE
    else:
        stored = float(stored)
        signed = key in ("time", "log_total")
        sound = (
            abs(stored) < HUGE if signed else stored > 0 if key.endswith(("step", "budget")) else 0 <= stored < np.inf
        )
    if not sound:
        raise ValueError(f"the entry {key!r} is malformed")
    return stored
