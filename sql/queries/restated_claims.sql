-- Claim rows that a later one of the same id replaces; `moved` if that is another contract's.
with claims as (
    select claim_id, amount, row_number() over latest > 1 as restated,
        contract_key != first(contract_key) over latest as moved
    from _store.rows_of([$edition], 'claims') where claim_id is not null
    window latest as (partition by claim_id order by precedence desc, line desc)
)
select count(*) as rows, count(*) filter (restated) as restated,
    sum(amount) filter (restated) as amount,
    count(*) filter (moved) as moved, min(claim_id) filter (moved) as example
from claims;
