-- The contract-years that have the same exposure in two editions, and whether their losses differ.
with cells as (select * replace (coalesce(cover, '') as cover) from _store.cells([$before, $after]))
select contract_key, year,
    bool_or(coalesce(abs(a.claims - b.claims) > 1e-9 or abs(a.amount - b.amount) > 1e-6, false)) as is_restated
from (from cells where edition_id = $before) as a
left join (from cells where edition_id = $after) as b using (contract_key, cover, year)
group by all
having bool_and(coalesce(abs(a.exposure - b.exposure) <= 1e-9 * abs(a.exposure), false));
