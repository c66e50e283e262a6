-- The claim rows that may be one of several of their claim.
with given as (
    from _store.rows_of([$edition], 'claims') where claim_id is not null or valued is not null
)
select load_id, precedence, line, claim_id, contract_key, cover, unit_key, year, first_day, valued, amount
from given
where claim_id is null or claim_id in (select claim_id from given group by claim_id having count(*) > 1);
