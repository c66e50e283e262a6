"""Explanations and reports of a run, as exhibits, and the pages, workbooks and files that show them."""
