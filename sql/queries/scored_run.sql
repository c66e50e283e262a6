-- This run if it has scores, else the latest backtest of the same data and target.
select run_id from _store.runs
where run_no in (select run_no from _store.backtests)
    and (run_no = $run or (kind = 'backtest' and edition_id = $edition and target = $target))
order by run_no = $run desc, run_no desc limit 1;
