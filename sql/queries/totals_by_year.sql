select year, count(*) as contracts, sum(exposure) as exposure, sum(whole_claims)::bigint as claims,
    sum(amount) as amount
from _store.cells([$edition])
where cover is not distinct from $cover
group by year
order by year;
