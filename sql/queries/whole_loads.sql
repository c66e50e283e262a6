-- The edition's policy loads if each is current for all its years and no two share one; else NULL.
with current_loads as (from _store.current_loads([$edition], 'policies'))
select case when count(distinct year) filter (edition_id is not null) = count(*)
    then string_agg(distinct load_id, ', ') end
from _store.load_tallies left join current_loads using (load_id, year)
where outcome = 'loaded' and load_id in (select load_id from current_loads);
