-- Whether most rows with a long term share its start with a row of another year.
with terms as (
    select count(distinct year) as years
    from _store.rows_of([$edition], 'policies') where last_day - first_day >= $long
    group by contract_key, unit_key, cover, first_day
)
select 2 * sum(years) filter (years > 1) > sum(years) from terms;
