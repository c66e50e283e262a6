-- Only a year's latest publication is delivered: it replaces all of the year's rows.
select publication_id, run_id, rating_year, withdrawn
from _store.publications
join _store.runs using (run_no)
where portfolio = $portfolio
qualify publication_id = max(publication_id) over (partition by rating_year)
    and publication_id not in (
        select publication_id
        from _store.deliveries
        where status = 'delivered' and url = $url and table_name = $table
    )
order by publication_id;
