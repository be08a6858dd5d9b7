"""Model files and logs."""

from .logs.reading import read_log
from .model_file import Study, load

__all__ = ["Study", "load", "read_log"]
