-- How often a unit's row is dated so many days after its last.
with days as (
    select distinct contract_key, unit_key, first_day
    from _store.rows_of([$edition], 'policies') where first_day is not null
),
gaps as (
    select first_day - lag(first_day) over (partition by contract_key, unit_key order by first_day) as gap
    from days
)
select gap, count(*) as rows from gaps where gap is not null group by gap;
