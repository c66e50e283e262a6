-- The private tables. Rows are only ever added, except that a run's own row is completed.
create schema _store;

create table _store.formats (
    version integer not null,
    applied_at timestamptz not null default current_timestamp
);

-- Keys are unique over all portfolios. Large tables have no primary key: it slows loading fivefold.
create table _store.contracts (
    contract_key integer not null,
    portfolio varchar not null,
    contract varchar not null
);

-- One version of one file. Versions of a file share source_id, the first one's load_id.
create table _store.loads (
    load_id integer primary key,
    source_id integer not null,
    portfolio varchar not null,
    kind varchar not null,  -- policies, claims, renewals or overrides
    file varchar not null,
    sha256 varchar not null,
    mapping varchar not null,  -- JSON
    read_as varchar not null,  -- JSON
    attributes varchar[] not null,
    decimal_mark varchar,
    loaded_by varchar not null,
    loaded_at timestamptz not null default current_timestamp
);

-- Loaded rows by year (0 where a file has no years), and the others by reason.
create table _store.load_tallies (
    load_id integer not null,
    outcome varchar not null,
    reason varchar,
    year integer,
    rows bigint not null,
    exposure double,
    claims double,
    amount double
);

-- Rows as they came; an override's premium is its amount. The view source_rows joins these two
-- tables, which are apart because even an empty column adds a tenth to the time of a load.
create table _store.plain_rows (
    load_id integer not null,
    line integer not null,
    contract_key integer not null,
    year integer not null,
    exposure double,
    claims double,
    amount double,
    profile integer
);

-- A claim's date is its first_day.
create table _store.dated_rows (
    load_id integer not null,
    line integer not null,
    contract_key integer not null,
    year integer not null,
    exposure double,
    claims double,
    amount double,
    profile integer,
    first_day date,
    last_day date,
    claim_id varchar
);

-- Each distinct combination of a load's attributes, in the order of loads.attributes.
create table _store.profiles (
    load_id integer not null,
    profile integer not null,
    cells varchar[] not null
);

create table _store.rejects (
    load_id integer not null,
    line integer not null,
    column_name varchar,
    value varchar,
    reason varchar not null,
    year integer,
    claims double,
    amount double
);

create table _store.retractions (
    load_id integer primary key,
    retracted_by varchar not null,
    retracted_at timestamptz not null default current_timestamp
);

create table _store.renames (
    rename_id integer primary key,
    load_id integer not null,
    file varchar not null,
    renamed_at timestamptz not null default current_timestamp
);

-- A portfolio's data at one moment: which load stands for which year. A run reads one edition.
create table _store.editions (
    edition_id integer primary key,
    portfolio varchar not null,
    counts_from_claims boolean not null,
    amounts_from_claims boolean not null,
    created_by varchar not null,
    created_at timestamptz not null default current_timestamp
);

create table _store.edition_loads (
    edition_id integer not null,
    load_id integer not null,
    year integer not null
);

-- About a load or about an edition.
create table _store.data_warnings (
    load_id integer,
    edition_id integer,
    position integer not null,
    code varchar not null,
    message varchar not null
);

create table _store.runs (
    run_no integer primary key,
    run_id varchar not null,
    portfolio varchar not null,
    kind varchar not null,  -- reprice, rerun or backtest
    outcome varchar not null,  -- running, failed or finished
    rating_year integer,
    model varchar not null,
    target varchar not null,
    config varchar not null,  -- JSON
    versions varchar not null,  -- JSON
    edition_id integer,
    experience_years integer[],
    partitions integer,
    last_year_run varchar,
    rerun_of varchar,
    flow_run_id varchar,
    input_hash varchar,
    result_hash varchar,
    contracts bigint,
    contracts_in_force bigint,
    total_pure_premium double,
    total_premium double,
    is_money boolean,
    exposure_unit varchar,  -- years or volume
    held_back varchar,
    error varchar,
    started_by varchar not null,
    started_at timestamptz not null default current_timestamp,
    finished_at timestamptz
);

-- The columns from risk on are steps from pure_premium to premium; NULL where not configured.
create table _store.premiums (
    run_no integer not null,
    contract_key integer not null,
    in_force boolean not null,
    exposure double not null,
    observed_rate double,
    prior_rate double not null,
    base_ratio double not null,  -- the forecast before its own years, in units of scale
    scale double not null,  -- turns the model's ratios into rates: the prior, times any severity
    credibility double,
    rate double not null,
    rate_se double,
    pure_premium double not null,
    premium double not null,
    risk double,
    fixed double,
    expenses double,
    profit double,
    limits double,
    rebalancing double,
    minimum double,
    override double,
    rounding double
);

-- The second leg of a frequency-severity rate.
create table _store.severities (
    run_no integer not null,
    contract_key integer not null,
    severity double not null,
    base_severity double not null,  -- before the contract's own claims
    severity_credibility double not null
);

-- Experience as the model saw it. Not kept where it is the panel itself and years count alike.
create table _store.run_years (
    run_no integer not null,
    contract_key integer not null,
    year integer not null,
    loss double not null,
    weight double not null,
    contribution double
);

create table _store.parameters (
    run_no integer not null,
    position integer not null,
    name varchar not null,
    key varchar,
    value double
);

create table _store.pair_probabilities (
    run_no integer not null,
    i integer not null,
    j integer not null,
    observed double,
    adjusted double not null
);

create table _store.backtests (
    run_no integer not null,
    model varchar not null,
    year integer,
    metric varchar not null,
    value double,
    contracts bigint not null
);

create table _store.run_warnings (
    run_no integer not null,
    position integer not null,
    code varchar not null,
    message varchar not null
);

-- The latest publication of a portfolio and rating year stands, unless it is a withdrawal.
create table _store.publications (
    publication_id integer primary key,
    run_no integer not null,
    withdrawn boolean not null,
    note varchar,
    published_by varchar not null,
    published_at timestamptz not null default current_timestamp
);

-- Next year's total loss. A run's latest assessment stands, and likewise its latest retention.
create table _store.risks (
    risk_id integer primary key,
    run_no integer not null,
    unit varchar not null,  -- money or claims
    mean double not null,
    sd double not null,
    premium double not null,
    chance_of_loss double not null,
    expected_claims double not null,
    lost_mass double not null,
    assumptions varchar[] not null,
    levels double[] not null,
    var double[] not null,
    tvar double[] not null,
    losses double[] not null,  -- points of the curve
    exceedance double[] not null,
    assessed_at timestamptz not null default current_timestamp
);

create table _store.retentions (
    retention_id integer not null,
    run_no integer not null,
    position integer not null,
    cover varchar not null,
    quota double not null,
    retention double,
    ceded_premium double not null,
    expected_profit double not null,
    mean double not null,
    sd double not null,
    skewness double not null,
    var_995 double not null,
    unmet varchar,
    terms varchar not null  -- JSON
);
