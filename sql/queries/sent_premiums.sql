-- The premiums of those of these runs that may have reached a table, under any URL and name.
-- They are confirmed if they are known to have reached this one.
with sent as (
    select run_id, bool_or(status = 'delivered' and url = $url and table_name = $table) as is_confirmed
    from deliveries
    where portfolio = $portfolio and rating_year = $year and list_contains($runs::varchar[], run_id)
        and status != 'failed' and not withdrawn and delivery_id is distinct from $under_way
    group by run_id
)
select premium_history.*, is_confirmed
from premium_history
join sent using (run_id);
