"""Searches that use values alone."""
