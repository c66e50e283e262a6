-- For each claims load, the years in which nearly all rows that add up come in pairs.
with claims as (
    select load_id, year, count(*) as rows
    from _store.claim_versions_of([$edition]) where stands
    group by load_id, contract_key, cover, unit_key, year, first_day, amount, claim_id
),
years as (
    select load_id, year from claims
    group by load_id, year
    having count(*) >= $least and avg((rows % 2 = 0)::integer) >= $share
)
select load_id, list(year order by year) as years from years group by load_id order by load_id;
