"""The vocabulary that every layer shares: statuses, messages, views and errors."""

from protocol import compat

compat.install()
