with attribute as (
    select
        load_id,
        profile,
        cells[list_position(attributes, $name)] as value,
        numbers[list_position(attributes, $name)] as number
    from _store.profiles
    join _store.profile_numbers using (load_id, profile)
    join _store.loads using (load_id)
    where load_id = $load
)
select line, value, number, count(*) over () as count
from _store.source_rows
join attribute using (load_id, profile)
where (number is null or ($positive and (isnan(number) or number <= 0)))
    and (cover is null or cover = $cover and exposure is distinct from 0)
order by line
limit $most;
