-- The loads in which some profile has no number for this attribute or, if it must be, none above 0.
select distinct load_id
from (
    select load_id, numbers[list_position(attributes, $name)] as number
    from _store.profile_numbers
    join _store.loads using (load_id)
    where list_contains($loads, load_id)
)
where number is null or ($positive and (isnan(number) or number <= 0));
