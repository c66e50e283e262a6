with counts as (
    select least(greatest(round(change / $width), $first), $last)::integer as band,
        count(*) as contracts
    from {changes} where change is not null group by band
)
select band * $width as change, coalesce(contracts, 0) as contracts
from range($first, $last + 1) as bands (band) left join counts using (band) order by band;
