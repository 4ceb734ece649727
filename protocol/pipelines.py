"""The records of pipelines, and of the text that their workflows were made from."""

from typing import Literal

FileState = Literal["same", "changed", "missing"]
