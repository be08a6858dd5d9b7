"""Model files, logs, and export to C."""

from .exporting.export import Exported, export
from .logs.reading import read_log
from .model_file import Study, load

__all__ = ["Exported", "Study", "export", "load", "read_log"]
