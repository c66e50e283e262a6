"""Answering questions about finished runs: quotes, scenarios, explanations and differences."""
