"""The `simjax` command."""

from simjax.cli.command import main

__all__ = ["main"]
