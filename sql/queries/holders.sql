-- The contracts that have a cover in their latest year.
select contract_key from _store.earned_rows
where edition_id = {edition:d} and year < {year:d}
group by contract_key
having max(year) = max(year) filter (cover = {cover})
