"""The steps of a run, and the order in which they come (jobs.py)."""
