-- The price of each cover of some contracts.
select
    priced.*,
    rate / nullif(prior_rate, 0) as modifier,
    severities.* exclude (run_no, contract_key, cover),
    parameters.value as cost_per_claim,
    classes.class
from (from _store.cover_prices {own}) as priced
left join (from _store.severities {own}) as severities
    on severities.contract_key = priced.contract_key and severities.cover is not distinct from priced.cover
left join (from _store.bonus_malus {own}) as classes
    on classes.contract_key = priced.contract_key and classes.cover is not distinct from priced.cover
left join (from _store.parameters where run_no = $run and name = 'cost_per_claim') as parameters
    on parameters.cover is not distinct from priced.cover
order by priced.cover;
