with earlier as (
    select other.run_id, other.rating_year, withdrawn
    from _store.publications
    join _store.runs as other using (run_no)
    join _store.runs as own on own.run_no = $run and own.portfolio = other.portfolio
    where other.run_no < own.run_no and other.rating_year <= own.rating_year
    qualify publication_id = max(publication_id) over (partition by other.rating_year)
)
select arg_max(run_id, rating_year) from earlier where not withdrawn;
