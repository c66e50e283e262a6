-- The first renewal of a cover that has no experience; or that names no cover, although its contract
-- is new, or its one exposure would have to do for covers that differ in theirs.
with past as (
    select contract_key, unnest(list_distinct([unit_key, 0])) as unit_key, cover, year, exposure
    from _store.earned_rows where edition_id = $edition
),
latest as (
    select contract_key, unit_key, sum(exposure) as exposure
    from past
    group by contract_key, unit_key, cover, year
    qualify year = max(year) over (partition by contract_key, unit_key)
),
uneven as (
    select contract_key, unit_key from latest
    group by contract_key, unit_key having max(exposure) > greatest(1.1 * min(exposure), 1.01)
)
select file, line, contract, cover, contract_key not in (select contract_key from latest) as is_new
from _store.rows_of([$edition], 'renewals')
join _store.contracts using (contract_key)
join _store.named_loads using (load_id)
where if(
    cover is null,
    is_new or exposure is not null and (contract_key, coalesce(unit_key, 0)) in (from uneven),
    cover not in (select cover from past)
)
order by load_id, line
limit 1;
