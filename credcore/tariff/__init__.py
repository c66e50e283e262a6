"""The a-priori tariff is a log-link GLM, fitted to cells of rows that have equal attributes."""
