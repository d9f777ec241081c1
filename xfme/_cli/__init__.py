"""The `xfme` command."""

from xfme._cli.commands import main

__all__ = ["main"]
