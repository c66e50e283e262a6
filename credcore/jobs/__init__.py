"""The order of the steps; a run's record, checks and publication."""
