-- The keys of contracts whose exposure, losses or attributes differ between two editions.
with cells as (
    select * replace (coalesce(cover, '') as cover)
    from _store.cells([$before, $after]) where list_contains($years, year)
),
attributes as (
    select distinct edition_id, contract_key, year, unnest(attributes) as name, unnest(cells) as cell
    from _store.policy_rows([$before, $after])
    join _store.profiles using (load_id, profile) join _store.loads using (load_id)
    where list_contains($years, year)
)
select contract_key from (from cells where edition_id = $before) as a
full join (from cells where edition_id = $after) as b using (contract_key, cover, year)
where a.exposure is null or b.exposure is null
    or abs(a.exposure - b.exposure) > 1e-12 * abs(a.exposure)
    or abs(a.claims - b.claims) > 1e-12 * abs(a.claims)
    or abs(a.amount - b.amount) > 1e-12 * abs(a.amount)
union
select contract_key from (from attributes where edition_id = $before) as a
join (from attributes where edition_id = $after) as b using (contract_key, year, name)
group by contract_key, year, name
having list_sort(list(distinct a.cell)) != list_sort(list(distinct b.cell))
