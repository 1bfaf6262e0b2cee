"""The laws that a stream draws from."""
