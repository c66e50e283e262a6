-- Contract-years whose losses in the policy file are not those of the claims files.
with compared as (
    select contract_key, year, abs(claims - policy_claims) > 1e-9 as in_count,
        abs(amount - policy_amount) > 0.011 + 1e-9 * abs(amount) as in_amount,
        abs(amount - policy_amount) / nullif(sum(abs(amount)) over (), 0) as share
    from _store.cells([$edition])
)
select contract, year, count(*) over () as cells, sum(share) over () as share,
    count(*) filter (in_count) over () as counts, count(*) filter (in_amount) over () as amounts
from compared join _store.contracts using (contract_key)
where in_count or in_amount order by contract, year limit 3;
