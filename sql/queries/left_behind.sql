-- The table that got the portfolio's last publication but one, if none got the last.
with latest as (
    select publication_id, row_number() over (order by publication_id desc) as age
    from _store.publications
    join _store.runs using (run_no)
    where portfolio = $portfolio
)
select arg_max(table_name, delivery_id)
from latest
join _store.deliveries using (publication_id)
having min(age) = 2;
