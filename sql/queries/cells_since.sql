-- What a later edition has made of each cover and contract-year of an earlier one.
with cells as (select * replace (coalesce(cover, '') as cover) from _store.cells([$before, $after]))
select contract_key, cover, year,
    b.exposure is null as is_gone,
    coalesce(abs(a.exposure - b.exposure) <= 1e-9 * abs(a.exposure), false) as has_same_exposure,
    coalesce(abs(a.claims - b.claims) > 1e-9 or abs(a.amount - b.amount) > 1e-6, false) as has_other_losses
from (from cells where edition_id = $before) as a
left join (from cells where edition_id = $after) as b using (contract_key, cover, year);
