"""Only this package connects to users' databases and webhooks, so only it sees secrets."""
