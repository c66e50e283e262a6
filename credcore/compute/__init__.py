"""Run work on partitions, threads, child processes or Dask, and spill large values to disk."""
