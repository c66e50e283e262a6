select view_name, null, comment from duckdb_views()
where view_name in ('premiums', 'runs', 'parameters') and schema_name = 'main'
union all
select table_name, column_name, comment from duckdb_columns()
where table_name in ('premiums', 'premium_components', 'runs', 'parameters') and schema_name = 'main';
