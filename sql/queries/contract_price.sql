select *,
    (select value from _store.parameters where run_no = $run and name = 'cost_per_claim') as cost_per_claim
from _store.premiums left join _store.severities using (run_no, contract_key)
where run_no = $run and contract_key = $key;
