"""The only code that reaches users' databases and webhooks, and so the only code that sees secrets."""
