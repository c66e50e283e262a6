create or replace view premium_history as
select runs.portfolio, rating_year, contract, run_id, model, {figures}, pure_premium, premium,
    {modifier} as modifier, current_premium
from _store.premiums as priced
join _store.runs using (run_no)
join _store.contracts using (contract_key)
where runs.outcome = 'finished';

comment on view premium_history is
    'One row per contract of every finished run, drafts and reruns included. With covers, the exposure, rates and credibility are in cover_premiums.';
comment on column premium_history.in_force is
    'Whether it renews: it is in the renewals file or, without one, on cover as the data ends.';
comment on column premium_history.exposure is
    'The exposure priced (for severity: the claims expected at the book''s frequency).';
comment on column premium_history.observed_rate is
    'Its own adjusted losses per unit of exposure; NULL without experience.';
comment on column premium_history.prior_rate is
    'The a-priori rate or, without a prior, the collective rate.';
comment on column premium_history.credibility is 'The weight of its own experience.';
comment on column premium_history.rate is
    'The expected target per unit of exposure in the rating year.';
comment on column premium_history.rate_se is 'The root mean squared error of rate.';
comment on column premium_history.pure_premium is
    'rate × exposure, × the cost per claim for frequency.';
comment on column premium_history.premium is
    'pure_premium after loadings, limits, the minimum, overrides and rounding.';
comment on column premium_history.modifier is
    'The pure premium over that at the prior rate; NULL if that is 0.';
comment on column premium_history.current_premium is
    'What is charged now, brought to the exposure priced; NULL if no file says.';

create or replace view premiums as
-- Not a filter on premium_history: by run_no, the rows of other runs are never read.
select runs.portfolio, rating_year, contract, run_id, model, {figures}, pure_premium, premium,
    {modifier} as modifier, current_premium
from _store.premiums as priced
join _store.runs using (run_no)
join _store.contracts using (contract_key)
where priced.run_no in (select run_no from _store.published_runs);

comment on view premiums is
    'One row per contract of the published run of each portfolio and rating year.';

create or replace view adequacy as
select
    run_id,
    contract,
    in_force,
    current_premium,
    {technical} as technical_premium,
    premium,
    current_premium / nullif(technical_premium, 0) as adequacy,
    premium / nullif(current_premium, 0) - 1 as change
from _store.premiums
join _store.runs using (run_no)
join _store.contracts using (contract_key)
where runs.outcome = 'finished' and runs.is_money and current_premium is not null;

comment on view adequacy is 'One row per finished run and contract whose current premium is known.';
comment on column adequacy.in_force is 'Whether it renews.';
comment on column adequacy.current_premium is 'What is charged now, brought to the exposure priced.';
comment on column adequacy.technical_premium is
    'The pure premium with its loadings, before limits, the minimum and overrides.';
comment on column adequacy.premium is 'The premium after those.';
comment on column adequacy.adequacy is 'The current premium over the technical one: below 1 is too little.';
comment on column adequacy.change is 'From the current premium to the premium, as a share.';

-- published.duckdb has a view of this name too, under the same premium_components.
create or replace view _store.premium_steps as
select
    runs.run_id,
    contracts.contract,
    {components}
from _store.premiums as priced
join _store.runs using (run_no)
join _store.contracts using (contract_key)
where runs.outcome = 'finished';

create or replace view premium_sources as
with editions as (
    select list(distinct edition_id) as ids from _store.runs where outcome = 'finished'
),
behind as (
    select 'policies' as kind, year as policy_year, *
    from _store.policy_rows((select ids from editions))
    union all by name
    select 'claims' as kind, * from _store.claim_rows((select ids from editions))
    union all by name
    select 'renewals' as kind, * from _store.rows_of((select ids from editions), 'renewals')
    union all by name
    select 'overrides' as kind, * from _store.rows_of((select ids from editions), 'overrides')
)
select
    runs.run_id,
    contracts.contract,
    behind.kind,
    behind.load_id,
    loads.file,
    behind.line,
    behind.policy_year as year,
    behind.exposure,
    coalesce(behind.whole_claims, behind.claims)::bigint as claims,
    behind.amount,
    behind.cover
from behind
join _store.runs using (edition_id)
join _store.contracts using (contract_key)
join _store.loads using (load_id)
left join _store.run_covers on run_covers.run_no = runs.run_no and run_covers.cover = behind.cover
where runs.outcome = 'finished' and (
    behind.kind in ('renewals', 'overrides') and coalesce(behind.expires >= runs.rating_year, true)
    or list_contains(coalesce(run_covers.experience_years, runs.experience_years), behind.policy_year)
);

comment on view premium_sources is
    'One row per run, source row of a contract''s own that the run used, and year of a long term.';
comment on column premium_sources.kind is 'policies, claims, renewals or overrides.';
comment on column premium_sources.file is 'The file, as it was called when it was loaded.';
comment on column premium_sources.line is
    'The line of the file, or the row of the sheet; the first is 1.';
comment on column premium_sources.year is 'The policy year; NULL for a renewal or an override.';
comment on column premium_sources.exposure is 'The row''s exposure, as it was earned.';
comment on column premium_sources.claims is 'The row''s number of claims.';
comment on column premium_sources.amount is 'The row''s amount; for an override, its premium.';
