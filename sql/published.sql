-- published.duckdb. Its own tables are filled from the warehouse, for the published runs alone.
create view premiums as
select
    runs.portfolio,
    runs.rating_year,
    priced.contract,
    runs.run_id,
    runs.model,
    priced.in_force,
    priced.exposure,
    priced.observed_rate,
    priced.prior_rate,
    priced.credibility,
    priced.rate,
    priced.rate_se,
    priced.pure_premium,
    priced.premium
from _store.priced
join _store.runs using (run_no);
