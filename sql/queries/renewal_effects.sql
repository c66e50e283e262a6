-- What who renews, and at what exposure, does to the total premium at the earlier run's prices.
-- A cover that comes is taken at its new price.
with a as (from _store.cover_prices where run_no = $before and in_force and exposure > 0),
b as (from _store.cover_prices where run_no = $after and in_force and exposure > 0)
select
    coalesce(sum(b.premium) filter (a.contract_key is null), 0) as added,
    coalesce(-sum(a.premium) filter (b.contract_key is null), 0) as gone,
    coalesce(sum(a.premium * (b.exposure / a.exposure - 1)), 0) as exposure,
    sum(b.premium) filter (a.contract_key is not null)
        / nullif(sum(a.premium * b.exposure / a.exposure), 0) - 1 as rate_change
from a full join b on a.contract_key = b.contract_key and a.cover is not distinct from b.cover;
