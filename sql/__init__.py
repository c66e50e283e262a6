"""Migrations and views of the warehouse, as .sql files."""
