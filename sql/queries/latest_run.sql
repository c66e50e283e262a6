select run_id
from _store.runs_with_status
where portfolio = $portfolio and kind = 'reprice' and status in ('published', 'draft')
    and rating_year = coalesce($year, rating_year)
order by status = 'published' desc, rating_year desc, run_no desc
limit 1;
