-- Claim rows that others replace. `moved`: by another contract's. `repeated`: by no later valuation.
-- `fell`: by less than half their amount.
with claims as (
    select *,
        not stands and contract_key != first(contract_key) over latest as moved,
        not stands and valued is not distinct from first(valued) over latest as repeated,
        not stands and amount > 2 * sum(amount) filter (stands) over latest as fell
    from _store.claim_versions([$edition])
    window latest as (
        partition by claim order by stands desc, line
        rows between unbounded preceding and unbounded following
    )
)
select count(*) as rows, count(*) filter (not stands) as restated,
    sum(amount) filter (not stands) as amount,
    count(*) filter (repeated) as repeated, count(*) filter (fell) as fell,
    count(*) filter (moved) as moved, min(claim_id) filter (moved) as example
from claims;
