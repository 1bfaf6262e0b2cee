"""Reweighting past replications: archives and response curves."""
