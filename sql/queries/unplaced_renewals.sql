-- Renewals of a cover that has no experience, or of a new contract that name no cover.
with past as (select distinct contract_key, cover from _store.earned_rows where edition_id = $edition)
select file, line, contract, cover
from _store.rows_of([$edition], 'renewals')
join _store.contracts using (contract_key)
join _store.named_loads using (load_id)
where if(
    cover is null,
    contract_key not in (select contract_key from past),
    cover not in (select cover from past)
)
order by load_id, line
limit 1;
