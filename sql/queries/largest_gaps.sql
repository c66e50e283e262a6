-- The contracts in force that are charged furthest below their technical premium, and above it.
with gaps as (
    select contract, current_premium, technical_premium, premium, technical_premium - current_premium as gap
    from adequacy where run_id = $run and in_force
)
from (
    (from gaps where gap > 0 order by gap desc, contract limit 10)
    union all
    (from gaps where gap < 0 order by gap, contract limit 5)
)
order by gap desc, contract;
