"""The process that runs commands.

To start quickly and stay small, it imports the standard library only, and not even `typing`.
"""
