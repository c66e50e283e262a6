select
    named_loads.*,
    load_id in (select load_id from _store.retractions) as retracted,
    (
        select coalesce(list(year order by year), []) from _store.load_tallies
        where load_tallies.load_id = named_loads.load_id and outcome = 'loaded'
    ) as years
from _store.named_loads
where portfolio = $portfolio
order by load_id;
