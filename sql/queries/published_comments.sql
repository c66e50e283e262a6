select view_name, null, comment from duckdb_views()
where (view_name like '%premiums' or view_name in ('runs', 'parameters', 'development', 'severity_curve', 'referrals', 'rate_table', 'bonus_malus')) and schema_name = 'main'
union all
select table_name, column_name, comment from duckdb_columns()
where (table_name like '%premiums' or table_name in ('premium_components', 'runs', 'parameters', 'development', 'severity_curve', 'referrals', 'rate_table', 'bonus_malus'))
    and schema_name = 'main';
