"""Streams, distributions and sampling designs."""
