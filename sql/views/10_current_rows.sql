-- The rows of each edition, as `assemble` left them. Nothing here decides which rows count.
-- No macro here has a `with`: a client of DuckDB 1.4.1 cannot resolve one in a stored macro.
-- The views source_rows and earned_rows are made by store/row_tables.py.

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

create or replace macro _store.rows_of(editions, of_kind) as table
select listed.edition_id, source_rows.*
from _store.source_rows
join (
    select edition_id, load_id, year
    from _store.edition_loads
    join _store.loads using (load_id)
    where list_contains(editions, edition_id) and kind = of_kind
) as listed using (load_id, year);

-- A plain edition's rows are not stored again. It only lists the contract-years that were replaced.
create or replace macro _store.policy_rows(editions) as table
select given.*, given.line as position
from _store.rows_of(editions, 'policies') as given
semi join (from _store.editions where is_plain) using (edition_id)
anti join _store.replaced_years as later
    on later.edition_id = given.edition_id
    and later.contract_key = given.contract_key
    and later.year = given.year
    and later.load_id != given.load_id
union all by name
select sharing.edition_id, earned_rows.* exclude (edition_id)
from _store.earned_rows
join (select edition_id, earned_in from _store.editions where list_contains(editions, edition_id)) as sharing
    on sharing.earned_in = earned_rows.edition_id;

-- Every row of the claims files. Only what differs from the usual case is stored.
create or replace macro _store.all_claim_rows(editions) as table
select
    given.*,
    coalesce(versions.is_current, true) as is_current,
    coalesce(versions.is_claim, true) as is_claim,
    versions.total,
    versions.claim,
    versions.movement,
    versions.mark,
    case when places.line is null then given.year else places.policy_year end as policy_year,
    places.position
from _store.rows_of(editions, 'claims') as given
left join (from _store.versioned_claims where list_contains(editions, edition_id)) as versions
    on versions.edition_id = given.edition_id and versions.load_id = given.load_id and versions.line = given.line
left join (from _store.placed_claims where list_contains(editions, edition_id)) as places
    on places.edition_id = given.edition_id and places.load_id = given.load_id and places.line = given.line;

-- One row per claim. policy_year is NULL if no row covers it, and position unless just one row does.
create or replace macro _store.claim_rows(editions) as table
select * exclude (is_current, is_claim, total) replace (coalesce(total, amount) as amount)
from _store.all_claim_rows(editions)
where is_claim;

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

-- These rows were loaded, since later files may yet make sense of them, but count as rejected.
create or replace view _store.set_aside as
from _store.contradicted_rows semi join _store.current_editions using (edition_id);

create or replace macro _store.edition_rejects(edition) as table
select load_id, line, year, reason, amount
from _store.rejects
where load_id in (select load_id from _store.edition_loads where edition_id = edition)
union all
select
    load_id,
    line,
    year,
    case when exposure is null then 'The claim has no policy-year.' else reason end,
    amount
from _store.contradicted_rows
where edition_id = edition;
