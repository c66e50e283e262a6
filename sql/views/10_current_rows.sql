-- Which source rows count in an edition. Runs and the public views both read these.

create or replace view _store.source_rows as
select * from _store.plain_rows
union all by name
select * from _store.dated_rows;

create or replace view _store.current_editions as
select portfolio, max(edition_id) as edition_id
from _store.editions
group by portfolio;

create or replace view _store.named_loads as
with latest_names as (
    select load_id, arg_max(file, rename_id) as file
    from _store.renames
    group by load_id
)
select loads.* replace (coalesce(latest_names.file, loads.file) as file)
from _store.loads
left join latest_names using (load_id);

create or replace macro _store.current_loads(editions, of_kind) as table
select edition_loads.*
from _store.edition_loads
join _store.loads using (load_id)
where list_contains(editions, edition_loads.edition_id) and loads.kind = of_kind;

create or replace macro _store.rows_of(editions, of_kind) as table
select current_loads.edition_id, current_loads.precedence, source_rows.*
from _store.source_rows
join _store.current_loads(editions, of_kind) as current_loads using (load_id, year);

-- Contract-years that several policy files give, with the load that counts.
create or replace macro _store.contested(editions) as table
with shared_years as (
    select edition_id, load_id, year, precedence
    from _store.current_loads(editions, 'policies')
    qualify count(*) over (partition by edition_id, year) > 1
)
select shared_years.edition_id, source_rows.contract_key, year, arg_max(load_id, precedence) as load_id
from _store.source_rows
join shared_years using (load_id, year)
group by shared_years.edition_id, source_rows.contract_key, year
having min(load_id) < max(load_id);

create or replace macro _store.policy_rows(editions) as table
select given.*
from _store.rows_of(editions, 'policies') as given
anti join _store.contested(editions) as later
    on later.edition_id = given.edition_id
    and later.contract_key = given.contract_key
    and later.year = given.year
    and later.load_id != given.load_id;

-- policy_year is NULL for a claim with no policy-year, and policy_line unless dates matched it.
create or replace macro _store.claim_rows(editions) as table
with claims as (
    select *
    from _store.rows_of(editions, 'claims')
    qualify claim_id is null
        or row_number() over (partition by edition_id, claim_id order by precedence desc, line desc) = 1
),
matches as (
    select
        claims.edition_id,
        claims.load_id,
        claims.line,
        arg_max(policies.year, (policies.first_day, policies.year, policies.line)) as policy_year,
        arg_max(policies.line, (policies.first_day, policies.year, policies.line))
            filter (claims.first_day is not null and policies.first_day is not null) as policy_line
    from _store.policy_rows(editions) as policies
    join claims using (edition_id, contract_key)
    where case
        when claims.first_day is null or policies.first_day is null then claims.year = policies.year
        else claims.first_day between policies.first_day and policies.last_day
    end
    group by claims.edition_id, claims.load_id, claims.line
)
select claims.*, matches.policy_year, matches.policy_line
from claims
left join matches using (edition_id, load_id, line);

-- Contract-years, with the losses of the policy file beside those of the claims files.
create or replace macro _store.cells(editions) as table
with policies as (
    select
        edition_id,
        contract_key,
        year,
        max(load_id) as load_id,
        sum(exposure) as exposure,
        sum(claims) as claims,
        sum(amount) as amount
    from _store.policy_rows(editions)
    group by edition_id, contract_key, year
),
-- Total claims first: joining them row by row would repeat the exposure.
losses as (
    select edition_id, contract_key, policy_year as year, sum(claims) as claims, sum(amount) as amount
    from _store.claim_rows(editions)
    group by edition_id, contract_key, policy_year
)
select
    policies.* exclude (claims, amount),
    case when counts_from_claims then coalesce(losses.claims, 0) else policies.claims end as claims,
    case when amounts_from_claims then coalesce(losses.amount, 0) else policies.amount end as amount,
    policies.claims as policy_claims,
    policies.amount as policy_amount
from policies
join _store.editions using (edition_id)
left join losses using (edition_id, contract_key, year);

create or replace view _store.orphans as
select claims.load_id, claims.line, contracts.contract, claims.year, claims.first_day, claims.amount
from _store.claim_rows((select list(edition_id) from _store.current_editions)) as claims
join _store.contracts using (contract_key)
where claims.policy_year is null;

create or replace macro _store.edition_rejects(edition) as table
select load_id, line, year, reason, amount
from _store.rejects
where load_id in (select load_id from _store.edition_loads where edition_id = edition)
union all
select load_id, line, year, 'The claim has no policy-year.', amount
from _store.claim_rows([edition])
where policy_year is null;
