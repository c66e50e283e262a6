-- Which source rows count in an edition. Runs and the public views both read these.
-- No macro here has a `with`: a client of DuckDB 1.4.1 cannot resolve one in a stored macro.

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

-- The policy loads of the editions whose rows count as they came.
create or replace macro _store.plain_loads(editions) as table
select edition_id, load_id, year, precedence
from _store.current_loads(editions, 'policies')
join _store.editions using (edition_id)
where terms is null;

-- Contract-years that several of those give, with the load that counts.
create or replace macro _store.contested(editions) as table
select shared_years.edition_id, source_rows.contract_key, year, arg_max(load_id, precedence) as load_id
from _store.source_rows
join (
    from _store.plain_loads(editions) qualify count(*) over (partition by edition_id, year) > 1
) as shared_years using (load_id, year)
group by shared_years.edition_id, source_rows.contract_key, year
having min(load_id) < max(load_id);

create or replace macro _store.plain_policy_rows(editions) as table
select plain_loads.edition_id, given.*, given.line as position
from _store.source_rows as given
join _store.plain_loads(editions) as plain_loads using (load_id, year)
anti join _store.contested(editions) as later
    on later.edition_id = plain_loads.edition_id
    and later.contract_key = given.contract_key
    and later.year = given.year
    and later.load_id != given.load_id;

create or replace macro _store.policy_rows(editions) as table
from _store.plain_policy_rows(editions)
union all by name
from _store.earned_rows where list_contains(editions, edition_id);

create or replace macro _store.claim_versions_of(editions) as table
select given.*, coalesce(stands, true) as stands, coalesce(leads, true) as leads, total
from _store.rows_of(editions, 'claims') as given
left join (from _store.claim_versions where list_contains(editions, edition_id)) using (edition_id, load_id, line);

-- A row for each claim.
create or replace macro _store.latest_claims(editions) as table
select * exclude (stands, leads, total) replace (coalesce(total, amount) as amount)
from _store.claim_versions_of(editions)
where leads;

create or replace macro _store.places_of(editions) as table
from _store.claim_places where list_contains(editions, edition_id)
union all
select edition_id, load_id, line, year, null
from _store.latest_claims(editions)
semi join _store.plain_policy_rows(editions) using (edition_id, contract_key, year)
where edition_id not in (
    select distinct edition_id from _store.claim_places where list_contains(editions, edition_id)
);

-- policy_year is NULL for a claim that no row covers, and position unless just one row does.
create or replace macro _store.claim_rows(editions) as table
select claims.*, places.policy_year, places.position
from _store.latest_claims(editions) as claims
left join _store.places_of(editions) as places using (edition_id, load_id, line);

create or replace macro _store.policy_totals(editions) as table
select
    edition_id,
    contract_key,
    cover,
    year,
    max(load_id) as load_id,
    sum(exposure) as exposure,
    sum(claims) as claims,
    sum(coalesce(whole_claims, claims)) as whole_claims,
    sum(amount) as amount
from _store.policy_rows(editions)
group by edition_id, contract_key, cover, year;

-- Claims are totalled first: joining them row by row would repeat the exposure.
create or replace macro _store.claim_totals(editions) as table
select edition_id, contract_key, cover, policy_year, sum(claims) as claims, sum(amount) as amount
from _store.claim_rows(editions)
group by edition_id, contract_key, cover, policy_year;

-- A row for each contract, cover and year, with the policy file's losses beside the claims files'.
create or replace macro _store.cells(editions) as table
select
    policies.* exclude (claims, whole_claims, amount),
    -- Not if(): clients before DuckDB 2 do not know it in a stored view.
    case when counts_from_claims then coalesce(losses.claims, 0) else policies.claims end as claims,
    case when counts_from_claims then coalesce(losses.claims, 0) else policies.whole_claims end
        as whole_claims,
    case when amounts_from_claims then coalesce(losses.amount, 0) else policies.amount end as amount,
    policies.claims as policy_claims,
    policies.amount as policy_amount
from _store.policy_totals(editions) as policies
join _store.editions using (edition_id)
left join _store.claim_totals(editions) as losses
    on losses.edition_id = policies.edition_id
    and losses.contract_key = policies.contract_key
    and losses.cover is not distinct from policies.cover
    and losses.policy_year = policies.year;

-- Rows that were stored, since other rows may yet make sense of them, but count as rejected.
create or replace view _store.set_aside as
with editions as (select list(edition_id) as ids from _store.current_editions)
select
    load_id,
    line,
    json_extract_string(loads.mapping, '$.contract[0]') as column_name,
    contracts.contract as value,
    concat(
        'This claim',
        ' of ' || printf('%.2f', amount),
        ' has no policy-year: no policy row covers ',
        coalesce(first_day::varchar, year::varchar),
        ' for the unit "' || units.unit || '"',
        ' under the cover "' || cover || '"',
        '. Add that row, or correct the claim.'
    ) as reason,
    null as exposure,
    claims,
    amount
from _store.claim_rows((select ids from editions))
join _store.loads using (load_id)
join _store.contracts using (contract_key)
left join _store.units using (unit_key)
where policy_year is null
union all
select
    load_id,
    line,
    json_extract_string(loads.mapping, '$.exposure'),
    printf('%.10g', exposure),
    reason,
    exposure,
    claims,
    amount
from _store.netting_rejects
join _store.current_editions using (edition_id)
join _store.loads using (load_id);

create or replace macro _store.edition_rejects(edition) as table
select load_id, line, year, reason, amount
from _store.rejects
where load_id in (select load_id from _store.edition_loads where edition_id = edition)
union all
select load_id, line, year, reason, amount from _store.netting_rejects where edition_id = edition
union all
select load_id, line, year, 'The claim has no policy-year.', amount
from _store.claim_rows([edition])
where policy_year is null;
