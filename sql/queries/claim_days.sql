-- The span of the claims' dates, and the longest time within it that has none.
with days as (
    select first_day as day, first_day - lag(first_day) over (order by first_day) as gap
    from (select distinct first_day from _store.latest_claims([$edition]) where first_day is not null)
)
select count(*) as days, min(day) as first, max(day) as last, max(gap) as longest_gap from days;
