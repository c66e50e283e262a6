select contract_key, premium, premium - coalesce(rounding, 0) - coalesce(override, 0) as before_override,
    {technical} as technical,
    coalesce(limits, 0) as limits, coalesce(limits, 0) + coalesce(rebalancing, 0) as limited
from _store.premiums where run_no = $run and in_force and contract_key = coalesce($key, contract_key)
order by contract_key;
