"""The warehouse. It stores rows and results, and decides nothing about them."""
