-- A comment for each column that has none of its own. Keys mean the same in every view, and
-- the other views of premiums take after premium_history.
with keys (column_name, comment) as (
    values
        ('run_id', 'The run, as in runs.'),
        ('portfolio', 'The portfolio, from the config.'),
        ('contract', 'The contract''s id. The parts of a compound key are joined by |.'),
        ('load_id', 'The load, as in loads.'),
        ('rating_year', 'The year priced.'),
        ('file', 'The file; relative to the warehouse, if it is near.'),
        ('cover', 'The cover; NULL in a book without covers.'),
        ('model', 'The model''s name; those of all covers, if they differ.')
),
history as (select column_name, comment from duckdb_columns() where table_name = 'premium_history')
select table_name, own.column_name, coalesce(history.comment, keys.comment) as comment
from duckdb_columns() as own
left join keys using (column_name)
left join history on table_name like '%premiums' and history.column_name = own.column_name
where schema_name = 'main' and not internal and own.comment is null;
