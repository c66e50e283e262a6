"""`estimate` and `price`, with backtests. They open no warehouse or file, and read no clock."""
