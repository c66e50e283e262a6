-- Of the portfolio given, or else of the last run's. A rerun records its original's, which is older.
select config
from _store.runs
where kind != 'rerun'
    and portfolio = coalesce($portfolio, (select arg_max(portfolio, run_no) from _store.runs))
order by run_no desc
limit 1;
