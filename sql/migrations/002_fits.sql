-- What a run estimated. Runs of format 1 have none, nor have those of a user's own model.
create table _store.fits (
    run_no integer not null,
    cover varchar,
    fit varchar not null  -- JSON, with a version of its own
);

alter table _store.runs add column format integer default 1;

-- Where two loads give the same contract-year or claim, the higher precedence counts.
alter table _store.edition_loads add column precedence integer;
update _store.edition_loads set precedence = load_id;

-- The cells of a profile as numbers: NaN for an empty one, and NULL for one that is no number.
create table _store.profile_numbers (
    load_id integer not null,
    profile integer not null,
    numbers double[] not null
);

drop macro table if exists _store.standing;
drop view if exists _store.orphans;

-- Units are keyed like contracts. The key 0, or NULL, is no unit.
create table _store.units (
    unit_key integer not null,
    portfolio varchar not null,
    unit varchar not null
);

-- With dates of cover, a NULL exposure stands for one thing insured. Without them, first_day is the
-- date, month or quarter in the column of years.
alter table _store.dated_rows add column cover varchar;
alter table _store.dated_rows add column unit_key integer;

-- The lag or the day number of a row's valuation.
alter table _store.dated_rows add column valued double;

-- The premium that was charged for the row.
alter table _store.dated_rows add column charged double;

-- Whether the claim rows of one id add up.
alter table _store.editions add column payments boolean default false;

-- The share of the premium that a warning concerns, by which it is ranked.
alter table _store.data_warnings add column share double default 0.1;
alter table _store.run_warnings add column share double default 0.1;

-- Format 1 stored too little of these loads, so their files are read again if they are still there.
alter table _store.loads add column outdated boolean default false;
update _store.loads set outdated = true
where kind in ('policies', 'renewals') and json_exists(mapping, '$.start')
    or load_id in (
        select load_id from _store.rejects
        where reason like 'Exposure cannot be negative%' or reason like 'This is not a year%'
    )
    or kind = 'policies' and load_id in (
        select load_id from _store.plain_rows group by load_id, contract_key, year having count(*) > 1
    );

-- `terms` has the settings by which an edition's rows were earned, as JSON; NULL if they count as
-- they came.
alter table _store.editions add column terms varchar;

-- What its rows as a whole showed of their periods, as JSON. A quote's rows are earned alike.
alter table _store.editions add column calendar varchar;

-- The policy rows of an edition that has terms: one for each source row and policy year.
create table _store.earned_rows (
    edition_id integer not null,
    cover varchar,
    position integer not null,  -- tells apart the rows of a contract, cover and year
    load_id integer not null,
    line integer not null,
    contract_key integer not null,
    unit_key integer,
    year integer not null,
    exposure double not null,
    claims double,
    whole_claims double,  -- where a term of several years shares its count
    amount double,
    profile integer,
    first_day date,
    last_day date,
    duration double,  -- in years
    charged double  -- a year's premium, where the row has a duration
);

-- Policy rows that are rejected for what other rows say.
create table _store.netting_rejects (
    edition_id integer not null,
    load_id integer not null,
    line integer not null,
    year integer not null,
    reason varchar not null,
    exposure double,
    claims double,
    amount double
);

-- The year of the row that covers each claim, and its position if no other row does.
create table _store.claim_places (
    edition_id integer not null,
    load_id integer not null,
    line integer not null,
    policy_year integer not null,
    position integer
);

-- Where format 1 placed claims by dates of cover, its runs keep those places.
insert into _store.claim_places
with given as (
    select edition_id, kind, source_rows.*
    from (from _store.plain_rows union all by name from _store.dated_rows) as source_rows
    join _store.edition_loads using (load_id, year)
    join _store.loads using (load_id)
    where edition_id in (
        select edition_id from _store.edition_loads join _store.loads using (load_id)
        where kind = 'policies' and json_exists(mapping, '$.start')
    )
),
policies as (
    from given where kind = 'policies'
    qualify load_id = max(load_id) over (partition by edition_id, contract_key, year)
)
select
    edition_id,
    claims.load_id,
    claims.line,
    arg_max(policies.year, (policies.first_day, policies.year, policies.line)),
    arg_max(policies.line, (policies.first_day, policies.year, policies.line))
        filter (claims.first_day is not null and policies.first_day is not null)
from policies
join (from given where kind = 'claims') as claims using (edition_id, contract_key)
where case
    when claims.first_day is null or policies.first_day is null then claims.year = policies.year
    else claims.first_day between policies.first_day and policies.last_day
end
group by edition_id, claims.load_id, claims.line;

-- What becomes of the rows of a claim that has several. A row that `stands` is replaced by no other.
-- The one that `leads` is the claim, with the `total` of its payments.
create table _store.claim_versions (
    edition_id integer not null,
    load_id integer not null,
    line integer not null,
    stands boolean not null,
    leads boolean not null,
    total double,
    doubt varchar
);

insert into _store.claim_versions (edition_id, load_id, line, stands, leads)
select edition_id, load_id, line, false, false
from _store.dated_rows
join _store.edition_loads using (load_id, year)
where claim_id is not null
qualify row_number() over (partition by edition_id, claim_id order by load_id desc, line desc) > 1;

-- A run without covers has no row here.
create table _store.run_covers (
    run_no integer not null,
    cover varchar not null,
    model varchar not null,
    target varchar not null,
    experience_years integer[] not null
);

-- With covers, a contract's rates are in cover_premiums, and its modifier is stored in their place.
alter table _store.premiums alter column exposure drop not null;
alter table _store.premiums alter column prior_rate drop not null;
alter table _store.premiums alter column base_ratio drop not null;
alter table _store.premiums alter column scale drop not null;
alter table _store.premiums alter column rate drop not null;
alter table _store.premiums add column modifier double;
alter table _store.premiums add column current_premium double;

create table _store.cover_premiums (
    run_no integer not null,
    contract_key integer not null,
    cover varchar not null,
    in_force boolean not null,
    exposure double not null,
    observed_rate double,
    prior_rate double not null,
    base_ratio double not null,
    scale double not null,
    credibility double,
    rate double not null,
    rate_se double,
    pure_premium double not null,
    premium double not null
);

create table _store.unit_premiums (
    run_no integer not null,
    contract_key integer not null,
    cover varchar,
    unit_key integer not null,
    in_force boolean not null,
    exposure double not null,
    prior_rate double not null,
    rate double not null,
    pure_premium double not null,
    premium double not null
);

alter table _store.severities add column cover varchar;
alter table _store.run_years add column cover varchar;
alter table _store.parameters add column cover varchar;
alter table _store.pair_probabilities add column cover varchar;
alter table _store.backtests add column cover varchar;

-- When a scheduled run was due; NULL for one that was started by hand.
alter table _store.runs add column due timestamptz;
alter table _store.runs add column note varchar;

-- Whether the run got as far as being published, or being kept a draft on purpose.
alter table _store.runs add column decided boolean default false;

-- Whether an alert is still to say how the run ended.
alter table _store.runs add column untold boolean default false;

-- The next time due that is not yet settled. Any earlier one was priced, or reported.
create table _store.schedules (
    portfolio varchar not null,
    due timestamptz not null,
    missed timestamptz  -- the last time due that passed without prices
);

alter table _store.publications add column flow_run_id varchar;

-- A row is added before its attempt starts, so that a killed one is on record too.
create table _store.deliveries (
    delivery_id integer not null,
    publication_id integer not null,
    url varchar not null,  -- without its secrets
    table_name varchar not null,
    status varchar not null default 'unfinished',
    rows bigint,
    error varchar,
    started_at timestamptz not null default current_timestamp,
    finished_at timestamptz
);

-- What a reprice found of an earlier year's prices, which are those of priced_by.
create table _store.monitoring (
    run_no integer not null,
    priced_by integer not null,
    position integer not null,
    unit varchar not null,
    kind varchar not null,
    attribute varchar,
    level varchar not null,
    contracts bigint not null,
    exposure double not null,
    claims double,
    expected_claims double,
    capped double,
    expected_capped double,
    amount double,
    expected_amount double,
    largest double not null,
    expected_at_prior double not null,
    actual double not null,
    expected double not null,
    se double,
    ratio double,
    low double,
    high double,
    capped_low double,
    capped_high double,
    missed varchar
);
