-- A contract's years as loaded, or as paid under its terms, and, where the run kept them, as the model saw them.
select year, exposure, coalesce(paid_claims, claims) as claims, coalesce(paid_amount, amount) as amount,
    loss, weight, contribution, exposure_factor, reported
from (from _store.cells([$edition]) where contract_key = $key and cover is not distinct from $cover)
left join (
    from _store.run_years where run_no = $run and contract_key = $key and cover is not distinct from $cover
) using (year)
where year < $before order by year;
