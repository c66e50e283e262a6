-- Nothing after the "?" of a database's URL is kept, since a part of a password may be there. A
-- delivery is known by its URL, so the old records must be written as the new ones will be.
update _store.deliveries set
    url = regexp_replace(url, '\?.*', '?***'),
    error = regexp_replace(error, '(://[^\s?]*\?)\S*', '\1***', 'g');
update _store.runs set
    config = regexp_replace(config, '("url":"[^"?]*\?)(?:[^"\\]|\\.)*', '\1***', 'g'),
    error = regexp_replace(error, '(://[^\s?]*\?)\S*', '\1***', 'g');

-- Timestamps without a zone may have been read a day early, so files with dates are read again.
update _store.loads set outdated = true
where json_exists(read_as, '$.date_order') or json_extract_string(read_as, '$.years') = 'dates';

-- Whether its owner has paused the deployment. Prefect's own database may be deleted.
alter table _store.schedules add column paused boolean default false;

-- A stored fit named each of its structures by Python module and class. It now uses a plain name.
update _store.fits set fit = list_reduce(
    [
        ['base.Flat', 'flat'],
        ['balance.Balanced', 'balanced'],
        ['auto.Blend', 'blend'],
        ['bayes.Conjugate', 'bayes'],
        ['bayes.TailIndex', 'bayes-pareto'],
        ['buhlmann.Unweighted', 'buhlmann'],
        ['buhlmann.Linear', 'buhlmann-straub'],
        ['dependent.TwoWay', 'dependent'],
        ['dependent.AboutKnownMean', 'dependent-known-mean'],
        ['evolutionary.Stationary', 'evolutionary'],
        ['hierarchical.Nested', 'hierarchical'],
        ['hierarchical_semilinear.InSectors', 'hierarchical-semilinear'],
        ['james_stein.OneFactor', 'james-stein'],
        ['state_space.Filtering', 'kalman'],
        ['limited_fluctuation.SquareRoot', 'limited-fluctuation'],
        ['multivariate.Informed', 'multivariate'],
        ['optimal.ByExposure', 'optimal-mixture'],
        ['optimal.FromTable', 'optimal-table'],
        ['poisson_gamma.GammaRisk', 'poisson-gamma'],
        ['poisson_mixture.Posterior', 'poisson-mixture'],
        ['regression.Sloped', 'regression'],
        ['semilinear.ByFunctions', 'semilinear'],
        ['state_space.StateSpace', 'states'],
        ['state_space.YearByYear', 'states-by-year'],
        ['state_space.Trending', 'states-with-trend']
    ],
    lambda fixed, names: [
        replace(fixed[1], '"kind":"' || names[1] || '"', '"kind":"' || names[2] || '"')
    ],
    [fit]
)[1];

-- From here on, the views only read what was decided about an edition's rows. Earlier formats left
-- some of that to the views, so it is decided here once, by their rules.
drop macro table if exists _store.contested;
drop macro table if exists _store.current_loads;
drop macro table if exists _store.plain_loads;
drop macro table if exists _store.plain_policy_rows;
drop macro table if exists _store.places_of;
drop macro table if exists _store.claim_versions_of;
drop macro table if exists _store.latest_claims;
drop view if exists _store.set_aside;

-- The rows of a plain edition count as they came, so it has no earned_rows. `terms` is always set now.
alter table _store.editions add column is_plain boolean;
update _store.editions set is_plain = terms is null;

-- An edition shares the earned_rows of an earlier one whose policy loads and terms are the same.
alter table _store.editions add column earned_in integer;
update _store.editions set earned_in = edition_id;

-- The first rows that earning marked for the checks, of each kind. `rows` is the number of all.
create table _store.marks (
    edition_id integer not null,
    kind varchar not null,
    rows bigint not null,
    load_id integer not null,
    line integer not null,
    contract_key integer not null,
    day date,
    is_short boolean
);

create temp table edition_claims as
select edition_id, is_plain, kind, precedence, given.*
from (from _store.plain_rows union all by name from _store.dated_rows) as given
join _store.edition_loads using (load_id, year)
join _store.loads using (load_id)
join _store.editions using (edition_id)
where kind = 'claims';

create temp view plain_policies as
select edition_id, precedence, load_id, contract_key, year
from (from _store.plain_rows union all by name from _store.dated_rows)
join _store.edition_loads using (load_id, year)
join _store.loads using (load_id)
join _store.editions using (edition_id)
where kind = 'policies' and is_plain;

-- The contract-years that several policy loads of a plain edition give, with the load that counts.
create table _store.replaced_years as
select edition_id, contract_key, year, arg_max(load_id, precedence) as load_id
from plain_policies
where (edition_id, year) in (
    select edition_id, year from _store.edition_loads join _store.loads using (load_id)
    where kind = 'policies' group by all having count(*) > 1
)
group by edition_id, contract_key, year
having min(load_id) < max(load_id);

create temp table orphans as
with claims as (
    select edition_claims.* replace (coalesce(total, amount) as amount)
    from edition_claims
    left join _store.claim_versions using (edition_id, load_id, line)
    anti join _store.claim_places using (edition_id, load_id, line)
    where coalesce(leads, true)
)
from claims where edition_id in (select edition_id from _store.claim_places)
union all
from claims anti join plain_policies using (edition_id, contract_key, year)
where edition_id not in (select edition_id from _store.claim_places);

-- A claim without a row here belongs to its own year. A NULL policy_year means that no row covers it.
create table _store.placed_claims as
from _store.claim_places
union all
select edition_id, load_id, line, null, null from orphans;

-- The rows that were loaded, but count as rejected because of what other rows say.
create table _store.contradicted_rows as
select
    edition_id,
    load_id,
    line,
    year,
    json_extract_string(mapping, '$.exposure') as column_name,
    printf('%.10g', exposure) as value,
    reason,
    exposure,
    claims,
    amount
from _store.netting_rejects
join _store.loads using (load_id)
union all
select
    edition_id,
    load_id,
    line,
    year,
    json_extract_string(mapping, '$.contract[0]'),
    contract,
    concat(
        'This claim',
        ' of ' || printf('%.2f', amount),
        ' has no policy-year: no policy row covers ',
        coalesce(first_day::varchar, year::varchar),
        ' for the unit "' || unit || '"',
        ' under the cover "' || cover || '"',
        '. Add that row, or correct the claim.'
    ),
    null,
    claims,
    amount
from orphans
join _store.loads using (load_id)
join _store.contracts using (contract_key)
left join _store.units using (unit_key);

-- What became of the rows of a claim that has several. book/claims.py explains the columns.
create table _store.versioned_claims as
select
    edition_id,
    load_id,
    line,
    null::integer as claim,
    null::double as movement,
    stands as is_current,
    leads as is_claim,
    total,
    doubt as mark
from _store.claim_versions;

drop table _store.claim_places;
drop table _store.netting_rejects;
drop table _store.claim_versions;
drop table edition_claims;
drop table orphans;
drop view plain_policies;

-- A ledger's balance and recoveries, the day of each movement, and the day of a claim's report.
alter table _store.dated_rows add column reserve double;
alter table _store.dated_rows add column recoveries double;
alter table _store.dated_rows add column paid_on date;
alter table _store.dated_rows add column reported date;

-- The last day of the yearly term, for a row that ends sooner, and of a row that outlasts the valuation date.
alter table _store.earned_rows add column term_end date;
alter table _store.earned_rows add column written_to date;

-- What could be read of the rejected rows. They count for no rate, but may keep a cover in force.
create table _store.unreadable_rows (
    load_id integer not null,
    line integer not null,
    contract_key integer not null,
    unit_key integer,
    cover varchar,
    year integer not null,  -- 0 if it is not known
    first_day date,
    last_day date,
    exposure double,
    profile integer
);

-- The columns of a file that seem to have a role and are not mapped, by role, as JSON.
alter table _store.loads add column unmapped varchar default '{{}}';

-- The answers that would settle a doubt, as JSON. A run that put it as a question has their prices.
alter table _store.data_warnings add column answers varchar default '[]';
alter table _store.run_warnings add column question varchar;

create table _store.referrals (
    run_no integer not null,
    contract varchar not null,
    code varchar not null,
    message varchar not null
);

-- Earlier formats kept no answers, and added up a ledger's reserves without a word. So ledgers, and any
-- files that had a warning, are read again.
update _store.loads set outdated = true
where load_id in (select load_id from _store.data_warnings)
    or kind = 'claims' and portfolio in (select portfolio from _store.runs where config like '%"payments":true%');

-- These two keys were recorded as false when they were not set.
update _store.runs set config = regexp_replace(config, ',"(keep_sums|payments)":false', '', 'g');

-- How each run developed and trended its losses, as JSON, and the patterns in that.
create table _store.adjustments (run_no integer not null, cover varchar, adjustment varchar not null);
create table _store.development (
    run_no integer not null,
    cover varchar,
    basis varchar not null,
    age double not null,
    link double,
    to_ultimate double not null
);

-- The share of a contract-year's losses that was reported; NULL if the run developed none.
alter table _store.run_years add column reported double;

-- A contract-year's losses after its deductible and policy limit; NULL if the run had no such terms.
alter table _store.run_years add column paid_claims double;
alter table _store.run_years add column paid_amount double;

-- What a contract-year's exposure was multiplied by; NULL if the run adjusted none.
alter table _store.run_years add column exposure_factor double;
update _store.run_years set exposure_factor = (
    select product(case when name = 'count_factor' then 1 / value else value end)
    from _store.parameters
    join _store.run_covers as rated
        on rated.run_no = parameters.run_no and rated.cover is not distinct from parameters.cover
    join _store.runs on runs.run_no = parameters.run_no
    where parameters.run_no = run_years.run_no
        and parameters.cover is not distinct from run_years.cover
        and key = year::varchar
        and (
            name = 'exposure_factor'
            or name = 'count_factor' and rated.target like 'frequency%' and runs.config like '%"cape-cod"%'
        )
);

-- A stored fit had a factor on each year's counts. They become a pattern that begins with the last year.
update _store.fits set fit = json_merge_patch(
    fit,
    json_object('adjustment', json_object('on_counts', null, 'counts', json_object(
        'newest', list_max(years),
        'ages', list_transform(years, lambda year: 12 * (list_max(years) + 1 - year)),
        'factors', list_transform(years, lambda year: (fit -> '$.adjustment.on_counts' ->> year::varchar)::double)
    )))
)
from (select rowid as id, (fit -> '$.adjustment.years')::integer[] as years from _store.fits)
where fits.rowid = id and (fit -> '$.adjustment.on_counts.*')::double[] != list_transform(years, lambda year: 1::double);

-- Development is now estimated where there are valuations, so earlier runs of such books say "none". In
-- the others, these keys only recorded the default.
update _store.runs set config = case
    when config like '%"valued":%' then regexp_replace(config, '(development"):\[\]', '\1:"none"', 'g')
    when config like '%"cape-cod"%' or regexp_matches(config, '"covers":\{{".*development":\[\d')
        then config
    else regexp_replace(config, ',"((count_)?development":\[\]|development_method":"gross-up")', '', 'g')
end;

-- A valuation that is written as a month or a quarter was read as its first day, and is now its last.
update _store.loads set outdated = true where json_exists(mapping, '$.valued');

create table _store.severity_curve (
    run_no integer not null,
    cover varchar,
    amount double not null,
    survival double not null,
    limited_mean double not null
);

-- The terms that each contract and unit was priced for. rating/renewing.py explains the columns.
create table _store.priced_terms (
    run_no integer not null,
    cover varchar,
    contract_key integer not null,
    unit_key integer not null,
    deductible double not null,
    policy_limit double not null,  -- infinite if there is none
    expiring_deductible double not null,
    expiring_policy_limit double not null,
    exposure double not null,
    weight double not null,
    on_exposure double not null,
    on_size double not null,
    excess double not null
);

-- An override may be a credit, and may have a last rating year.
alter table _store.dated_rows add column credit double;
alter table _store.dated_rows add column expires double;
alter table _store.premiums add column credit double;

create table _store.rate_table (
    run_no integer not null,
    cover varchar,
    factor varchar not null,
    level varchar,
    low double,
    high double,
    relativity double not null
);

create table _store.bonus_malus (
    run_no integer not null,
    cover varchar,
    contract_key integer not null,
    class integer not null,
    relativity double not null
);

-- Source rows and earned rows are each a family of tables, as store/row_tables.py explains.
drop view if exists _store.source_rows;
alter table _store.plain_rows rename to source_rows_plain;
alter table _store.dated_rows rename to wide_source_rows;
alter table _store.earned_rows rename to wide_earned_rows;

-- Trying to compress ids takes longer than all else in storing them.
create table _store.new_contracts (
    contract_key integer not null using compression uncompressed,
    portfolio varchar not null using compression dictionary,
    contract varchar not null using compression uncompressed
);
insert into _store.new_contracts by name from _store.contracts;
drop table _store.contracts;
alter table _store.new_contracts rename to contracts;
create table _store.new_units (
    unit_key integer not null using compression uncompressed,
    portfolio varchar not null using compression dictionary,
    unit varchar not null using compression uncompressed
);
insert into _store.new_units by name from _store.units;
drop table _store.units;
alter table _store.new_units rename to units;
