-- The day of the latest claim or else today, and the share of exposure for cover after it.
with known as (
    select least(max(first_day), current_date) as day from _store.rows_of([$edition], 'claims')
)
select max(day) as day,
    sum(exposure * least((last_day - day) / (last_day - first_day + 1), 1))
        filter (last_day > day + 90) / sum(exposure) as share
from _store.policy_rows([$edition]) cross join known;
