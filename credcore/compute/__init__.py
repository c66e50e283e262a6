"""Partitions, threads and spilling."""
