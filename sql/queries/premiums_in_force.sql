select contract_key, premium, {technical} as technical,
    coalesce(limits, 0) as limits, coalesce(limits, 0) + coalesce(rebalancing, 0) as limited
from _store.premiums where run_no = $run and in_force order by contract_key;
