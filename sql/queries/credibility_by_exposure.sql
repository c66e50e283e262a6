with past as (
    select contract_key, sum(exposure) as exposure from _store.policy_rows([$edition])
    where list_contains($years, year) and cover is not distinct from $cover group by contract_key
),
banded as (
    select past.exposure, credibility,
        floor(percent_rank() over (order by past.exposure) * ({bands} - 1e-9)) as band
    from past join _store.cover_prices using (contract_key)
    where run_no = $run and cover is not distinct from $cover and in_force and credibility is not null
)
select median(exposure) as exposure, count(*) as contracts, quantile_cont(credibility, 0.1) as low,
    median(credibility) as median, quantile_cont(credibility, 0.9) as high
from banded group by band order by band;
