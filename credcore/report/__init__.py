"""This package builds explanations and reports as exhibits, and writes them to pages and workbooks."""
