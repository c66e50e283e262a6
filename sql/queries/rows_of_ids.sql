-- The policy rows of each of these ids, beside those of the book's other contracts.
with cells as (
    select contract_key, count(*) as rows, min((load_id, line)) as first_row
    from _store.policy_rows([$edition])
    group by contract_key, cover, year
),
named as (
    select cells.*, contract, list_contains($ids, contract) as is_named
    from cells join _store.contracts using (contract_key)
)
select
    contract,
    min(first_row)[1] as load_id,
    min(first_row)[2] as line,
    sum(rows)::bigint as rows,
    sum(rows) / (select sum(rows) from cells) as share,
    avg(rows) as rows_a_year,
    (select coalesce(quantile_disc(rows, 0.95), 1) from named where not is_named) as usual_rows_a_year
from named
where is_named
group by contract
order by rows desc, contract;
