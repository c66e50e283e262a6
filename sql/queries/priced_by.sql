-- A scheduled run that ended with a verdict, or any run that was published since the time due.
select run_id
from _store.runs
left join _store.publications using (run_no)
where portfolio = $portfolio and rating_year = $year and outcome = 'finished'
    and (decided or publication_id is not null)
    and (
        due = $due
        or $once and due is not null
        or $once and published_at >= $due and run_no in (select run_no from _store.published_runs)
    )
order by run_no desc
limit 1;
