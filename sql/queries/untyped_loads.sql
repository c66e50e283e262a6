-- Loads whose attributes have no numbers yet, grouped by how those are read.
select
    list(load_id) as load_ids,
    len(attributes) as width,
    decimal_mark,
    coalesce(json_extract_string(read_as, '$.separator') = 'comma', false) as point_is_usual
from _store.loads
where kind != 'overrides' and len(attributes) > 0
    and load_id not in (select distinct load_id from _store.profile_numbers)
group by all
order by min(load_id);
