-- The keys that cut these rows into so many ranges of about equal size. Near keys are counted together.
with bands as (
    select contract_key // $width as band, count(*) as rows from ({rows}) group by band
),
running as (
    select band, sum(rows) over (order by band) / sum(rows) over () as share from bands
)
select (min(band) + 1) * $width as bound
from range(1, $count) as cuts (cut)
join running on share >= cut / $count
group by cut
order by cut;
