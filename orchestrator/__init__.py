"""An orchestrator that keeps work running through failure."""

from protocol import compat

__version__ = "0.2.0"

compat.install()
