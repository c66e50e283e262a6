create or replace view _store.published_runs as
select runs.portfolio, runs.rating_year, arg_max(run_no, publications.publication_id) as run_no
from _store.publications
join _store.runs using (run_no)
group by runs.portfolio, runs.rating_year
having not arg_max(publications.withdrawn, publications.publication_id);

create or replace view _store.runs_with_status as
select
    *,
    case
        when outcome != 'finished' then outcome
        when run_no in (select run_no from _store.published_runs) then 'published'
        when run_no in (select run_no from _store.publications) then 'superseded'
        else 'draft'
    end as status
from _store.runs;

create or replace view runs as
select
    stored.run_id,
    stored.portfolio,
    stored.rating_year,
    stored.status,
    stored.kind,
    stored.model,
    stored.target,
    stored.contracts,
    stored.contracts_in_force,
    stored.total_pure_premium,
    stored.total_premium,
    stored.is_money,
    stored.exposure_unit,
    stored.experience_years,
    stored.last_year_run,
    stored.held_back,
    stored.config,
    stored.versions,
    stored.input_hash,
    stored.result_hash,
    stored.flow_run_id,
    stored.rerun_of,
    stored.started_by,
    stored.started_at,
    stored.finished_at,
    stored.error,
    stored.due,
    stored.note
from _store.runs_with_status as stored
order by stored.run_no;

comment on view runs is 'One row per run.';
comment on column runs.run_id is 'The run''s id; later ones have higher numbers.';
comment on column runs.rating_year is
    'The year priced; NULL if the run failed before it was known.';
comment on column runs.status is 'running, failed, draft, published or superseded.';
comment on column runs.kind is 'reprice, rerun or backtest. Only a reprice can be published.';
comment on column runs.target is
    'frequency, severity, cost or frequency-severity; that of [model], if covers differ in it.';
comment on column runs.contracts is 'The number of contracts priced.';
comment on column runs.contracts_in_force is 'Those of them that are in force.';
comment on column runs.total_pure_premium is 'The pure premium of the contracts in force.';
comment on column runs.total_premium is 'The premium of the contracts in force.';
comment on column runs.is_money is
    'False if premiums are expected numbers of claims, for want of amounts.';
comment on column runs.exposure_unit is
    'years: a contract renews for a full year; volume: at its latest exposure.';
comment on column runs.experience_years is 'The years whose experience was used.';
comment on column runs.last_year_run is
    'The published run that limits on the change were measured against.';
comment on column runs.held_back is 'Why a guardrail kept the run a draft, if one did.';
comment on column runs.config is 'The config with every default filled in, as JSON.';
comment on column runs.versions is
    'The versions of credcore, Python and the numeric libraries, as JSON.';
comment on column runs.input_hash is
    'SHA-256 of the loads, the pricing settings and the rating year.';
comment on column runs.result_hash is 'SHA-256 of every contract''s id, rates and premium.';
comment on column runs.flow_run_id is 'The Prefect flow run; NULL with --direct.';
comment on column runs.rerun_of is 'The run that this one replayed.';
comment on column runs.started_by is 'The user who started it.';
comment on column runs.started_at is 'When it started.';
comment on column runs.finished_at is 'When it ended, or was found dead.';
comment on column runs.error is 'Why it failed.';
comment on column runs.due is 'When the schedule had it due; NULL if it was started by hand.';
comment on column runs.note is 'The note given with a rerun.';

create or replace view publications as
select
    publications.publication_id,
    runs.run_id,
    runs.portfolio,
    runs.rating_year,
    publications.withdrawn,
    publications.published_by,
    publications.published_at,
    publications.note,
    publications.flow_run_id
from _store.publications
join _store.runs using (run_no)
order by publications.publication_id;

comment on view publications is 'One row each time a run was published or withdrawn.';
comment on column publications.publication_id is
    'The latest of a portfolio and rating year is current.';
comment on column publications.withdrawn is
    'True if the run was withdrawn, which leaves its year without prices.';
comment on column publications.published_by is 'The user who published it.';
comment on column publications.published_at is 'When.';
comment on column publications.note is 'The note given with it.';
comment on column publications.flow_run_id is 'The Prefect flow run that did it, if one did.';

create or replace view deliveries as
select
    delivery_id,
    publication_id,
    runs.run_id,
    runs.portfolio,
    runs.rating_year,
    publications.withdrawn,
    deliveries.url,
    deliveries.table_name,
    deliveries.status,
    deliveries.rows,
    deliveries.error,
    deliveries.started_at,
    deliveries.finished_at
from _store.deliveries
join _store.publications using (publication_id)
join _store.runs using (run_no)
order by delivery_id;

comment on view deliveries is 'One row per attempt to write published premiums to the table of [publish].';
comment on column deliveries.delivery_id is 'Later attempts have higher numbers.';
comment on column deliveries.publication_id is 'What was to be delivered, as in publications.';
comment on column deliveries.withdrawn is 'True if the year''s rows were only to be removed.';
comment on column deliveries.url is 'The database, without its secrets.';
comment on column deliveries.table_name is 'The table.';
comment on column deliveries.status is 'delivered, failed, or unfinished if it is under way, or was cut off and may have been committed.';
comment on column deliveries.rows is 'The number of rows written.';
comment on column deliveries.error is 'Why it failed.';
comment on column deliveries.started_at is 'When it started.';
comment on column deliveries.finished_at is 'When it ended.';

create or replace view parameters as
select
    runs.run_id,
    parameters.name,
    parameters.key,
    parameters.value,
    parameters.cover
from _store.parameters
join _store.runs using (run_no)
order by run_no, parameters.cover, parameters.position;

comment on view parameters is
    'One row per structure parameter, relativity of the prior or pricing constant of a run.';
comment on column parameters.name is
    'The parameter. With a prior, rates and variances are relative to it.';
comment on column parameters.key is
    'Which of its values, such as a count or a category; NULL if it has one.';
comment on column parameters.value is 'The value.';

create or replace view severity_curve as
select runs.run_id, curve.* exclude (run_no)
from _store.severity_curve as curve
join _store.runs using (run_no)
where runs.outcome = 'finished'
order by run_no, curve.cover, curve.amount;

comment on view severity_curve is
    'One row per finished run, cover and amount, for the ground-up claims above the lowest deductible.';
comment on column severity_curve.amount is 'The size of a claim before any deductible or policy limit.';
comment on column severity_curve.survival is 'The share of the claims that exceed the amount.';
comment on column severity_curve.limited_mean is 'The mean claim, if none counts for more than the amount.';

create or replace view development as
select runs.run_id, development.* exclude (run_no)
from _store.development
join _store.runs using (run_no)
order by run_no, development.cover, development.basis, development.age;

comment on view development is
    'One row per run, cover, basis and age: the pattern that was given, or estimated from the triangle.';
comment on column development.basis is
    'amount or count. With a cap, an estimated pattern is that of the capped amounts.';
comment on column development.age is 'The age of an accident year, in months.';
comment on column development.link is 'The factor to the next age; NULL at the last.';
comment on column development.to_ultimate is 'The factor to the ultimate losses, with the tail.';

create or replace view pair_probabilities as
select
    runs.run_id,
    pair_probabilities.i,
    pair_probabilities.j,
    pair_probabilities.observed,
    pair_probabilities.adjusted,
    pair_probabilities.cover
from _store.pair_probabilities
join _store.runs using (run_no)
order by run_no, pair_probabilities.cover, pair_probabilities.i, pair_probabilities.j;

comment on view pair_probabilities is
    'p_ij: the chance of i claims in one year and j in another. The highest count pools all above it.';
comment on column pair_probabilities.i is 'Claims in one year.';
comment on column pair_probabilities.j is 'Claims in another year of the same contract.';
comment on column pair_probabilities.observed is
    'The raw estimate over all pairs of years; NULL if no contract has two.';
comment on column pair_probabilities.adjusted is
    'The model''s, at the book''s mean exposure and prior.';

create or replace view backtests as
select
    runs.run_id,
    backtests.model,
    backtests.year,
    backtests.metric,
    backtests.value,
    backtests.contracts,
    backtests.cover
from _store.backtests
join _store.runs using (run_no)
order by run_no, backtests.cover, backtests.model, backtests.year, backtests.metric;

comment on view backtests is 'One row per run, cover, model, held-out year and metric.';
comment on column backtests.model is 'The model scored; flat and prior are the benchmarks.';
comment on column backtests.year is 'The year held out; NULL for all of them together.';
comment on column backtests.metric is
    'deviance, squared_error, gini, actual_to_expected, and their kin.';
comment on column backtests.value is 'The score.';
comment on column backtests.contracts is 'The number of contract-years scored.';

create or replace view run_warnings as
select
    runs.run_id,
    run_warnings.code,
    run_warnings.message
from _store.run_warnings
join _store.runs using (run_no)
order by run_no, run_warnings.share desc, run_warnings.position;

comment on view run_warnings is 'One row per warning of a run; those that concern the most money come first.';
comment on column run_warnings.code is 'The kind of warning, for programs.';
comment on column run_warnings.message is 'What happened and what to do, for people.';

create or replace view referrals as
select
    runs.run_id,
    referrals.contract,
    referrals.code,
    referrals.message
from _store.referrals
join _store.runs using (run_no)
order by run_no, referrals.contract, referrals.code;

comment on view referrals is 'One row per run, contract and doubt that an underwriter should look at.';
comment on column referrals.code is 'The kind of doubt, as in run_warnings.';
comment on column referrals.message is 'What is doubtful about the contract''s price.';

create or replace view lineage as
select
    runs.run_id,
    load_id,
    loads.kind,
    loads.file,
    loads.sha256,
    list(edition_loads.year order by edition_loads.year) filter (edition_loads.year > 0) as years
from _store.runs
join _store.edition_loads using (edition_id)
join _store.loads using (load_id)
group by runs.run_no, runs.run_id, load_id, loads.kind, loads.file, loads.sha256
order by runs.run_no, load_id;

comment on view lineage is 'One row per load that a run read.';
comment on column lineage.kind is 'policies, claims, renewals or overrides.';
comment on column lineage.file is 'The file, as it was called when it was loaded.';
comment on column lineage.sha256 is 'The hash of the file.';
comment on column lineage.years is 'The years for which the load was current.';
