"""The a-priori tariff: a log-link GLM on cells of equal attributes. Pure."""
