select year, count(*) as contracts, sum(exposure) as exposure, sum(claims)::bigint as claims,
    sum(amount) as amount
from _store.cells([$edition])
group by year
order by year;
