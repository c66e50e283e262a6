-- What the overrides did to the premiums of a run.
select contract_key, premium - coalesce(credit, 0) - coalesce(override, 0) as before,
    coalesce(credit, 0) + coalesce(override, 0) as effect, premium as after
from _store.premiums where run_no = $run and in_force and list_contains($keys, contract_key);
