-- For each of these contracts, the most policy rows that it has in one cover and year.
select contract, max(rows) as rows
from (
    select contract_key, count(*) as rows
    from _store.policy_rows([$edition])
    where contract_key in ({keys})
    group by contract_key, cover, year
)
join _store.contracts using (contract_key)
group by contract;
