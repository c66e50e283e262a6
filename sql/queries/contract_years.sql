-- A contract's years as loaded and, where the run kept them, as the model saw them.
select year, exposure, claims, amount, loss, weight, contribution, exposure_factor, reported
from (from _store.cells([$edition]) where contract_key = $key and cover is not distinct from $cover)
left join (
    from _store.run_years where run_no = $run and contract_key = $key and cover is not distinct from $cover
) using (year)
where year < $before order by year;
