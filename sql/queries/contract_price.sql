-- A contract's price for each of its covers.
select
    priced.*,
    rate / nullif(prior_rate, 0) as modifier,
    severities.* exclude (run_no, contract_key, cover),
    parameters.value as cost_per_claim
from (from _store.cover_prices where run_no = $run and contract_key = $key) as priced
left join (from _store.severities where run_no = $run and contract_key = $key) as severities
    on severities.cover is not distinct from priced.cover
left join (from _store.parameters where run_no = $run and name = 'cost_per_claim') as parameters
    on parameters.cover is not distinct from priced.cover
order by priced.cover;
