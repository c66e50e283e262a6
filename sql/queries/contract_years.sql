-- Some contracts' years as loaded, or as paid under their terms, and, where the run kept them, as the model saw them.
select cells.contract_key, cells.cover, cells.year, exposure, coalesce(paid_claims, claims) as claims,
    coalesce(paid_amount, amount) as amount, loss, weight, contribution, exposure_factor, reported
from (from _store.cells([$edition]) where {keys} and year < $before) as cells
left join (from _store.run_years {own}) as seen
    on seen.contract_key = cells.contract_key and seen.year = cells.year and seen.cover is not distinct from cells.cover
order by cells.year;
