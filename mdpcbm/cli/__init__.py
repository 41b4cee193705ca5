"""The ``mdpcbm`` command and its study files. No mathematics lives here, and none loads before a command runs."""

from mdpcbm.cli.commands import main

__all__ = ["main"]
