-- The contracts whose ids sort after that of every claim, and their share of the book.
with claims as (
    select distinct contract_key, year from _store.claim_rows([$edition]) where policy_year is not null
),
last_claim as (
    select contract from _store.contracts semi join claims using (contract_key)
    order by len(contract) desc, contract desc limit 1
),
later as (
    select contract_key from _store.contracts as own, last_claim
    where (len(own.contract), own.contract) > (len(last_claim.contract), last_claim.contract)
)
select
    (from last_claim) as id,
    (select count(*) from claims) as losses,
    count(distinct contract_key) as contracts,
    count(*) as rows,
    coalesce(sum(exposure), 0) as exposure
from _store.policy_rows([$edition]) semi join later using (contract_key);
