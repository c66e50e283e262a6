"""A run for people: its exhibits as a page or a workbook, and its premiums as files."""
