select run_id
from _store.runs as stored join main.runs as runs using (run_id)
where runs.portfolio = $portfolio and runs.kind = 'reprice' and status in ('published', 'draft')
    and runs.rating_year = coalesce($year, runs.rating_year)
order by status = 'published' desc, runs.rating_year desc, run_no desc
limit 1;
