-- For each claims load, the rows that add up although an earlier load seems to hold them too.
with claims as (
    select load_id, precedence, contract_key, cover, unit_key, year, first_day, amount, claim_id,
        count(*) as rows
    from _store.claim_versions_of([$edition]) where stands
    group by all
),
compared as (
    select *, max(rows) over before as rows_before, arg_max(load_id, rows) over before as earlier
    from claims
    window before as (
        partition by contract_key, cover, unit_key, year, first_day, amount, claim_id
        order by precedence rows between unbounded preceding and 1 preceding
    )
),
shared_years as (from compared qualify count(earlier) over (partition by load_id, year) > 0)
select
    load_id,
    mode(earlier order by earlier) as earlier,
    sum(rows) as rows,  -- of the years in which some repeat
    sum(least(rows, rows_before)) filter (earlier is not null) as repeats,
    coalesce(sum(rows) filter (rows = rows_before), 0) as equal,
    count(distinct amount) filter (earlier is not null) as amounts,
    (select sum(rows) from claims) as all_rows
from shared_years
group by load_id
order by load_id;
