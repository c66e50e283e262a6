select unit, exposure, prior_rate, rate, pure_premium, premium
from _store.unit_premiums left join _store.units using (unit_key)
where run_no = $run and contract_key = $key and cover is not distinct from $cover
order by pure_premium desc, unit;
