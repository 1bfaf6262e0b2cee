"""Programs with more than two stages, solved exactly over their tree of scenarios."""
