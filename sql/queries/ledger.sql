-- All loads of a portfolio, with the years that they hold and the totals of their rows.
with totals as (
    select
        load_id,
        coalesce(list(year order by year) filter (outcome = 'loaded'), []) as years,
        sum(rows)::bigint as rows,
        sum(abs(claims)) as claims,
        sum(abs(amount)) as amount
    from _store.load_tallies
    where outcome != 'skipped'
    group by load_id
)
select
    named_loads.*,
    json_extract_string(read_as, '$.years') as year_form,
    load_id in (select load_id from _store.rejects) as has_rejects,
    load_id in (select load_id from _store.retractions) as retracted,
    coalesce(years, []) as years,
    coalesce(rows, 0) as rows,
    claims,
    amount
from _store.named_loads
left join totals using (load_id)
where portfolio = $portfolio
order by load_id;
