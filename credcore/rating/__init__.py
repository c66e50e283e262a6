"""Experience to a fit, to rates, to premiums. Pure: no warehouse, file, clock or Prefect."""
