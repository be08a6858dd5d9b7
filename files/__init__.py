"""Model files, logs, and export to C."""

from typing import TYPE_CHECKING

from ..engine.importing import deferred

if TYPE_CHECKING or not deferred(__name__):
    from .exporting.export import Exported, export
    from .logs.reading import read_log
    from .model_file import Study, load

__all__ = ["Exported", "Study", "export", "load", "read_log"]
