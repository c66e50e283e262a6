"""Rows to the panel. Pure: no warehouse, file, clock or Prefect."""
