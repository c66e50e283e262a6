create or replace view panel as
select
    contracts.portfolio,
    contracts.contract,
    cells.year,
    cells.exposure,
    cells.whole_claims::bigint as claims,
    cells.amount,
    cells.load_id,
    cells.cover
from _store.cells((select list(edition_id) from _store.current_editions)) as cells
join _store.contracts using (contract_key);

comment on view panel is
    'One row per current contract, cover and year, as loaded: not developed, trended or capped.';
comment on column panel.year is 'The policy year.';
comment on column panel.exposure is 'Earned exposure.';
comment on column panel.claims is
    'The number of claims; NULL if no column gives it. A term of several years shares whole ones.';
comment on column panel.amount is 'The total claim amount; NULL if no column gives it.';
comment on column panel.load_id is 'The load of the policy file that gave this contract-year.';

create or replace view loads as
with set_aside as (
    select load_id, count(*) as rows, sum(exposure) as exposure, sum(claims) as claims, sum(amount) as amount
    from _store.set_aside
    group by load_id
),
tallies as (
    select load_id, outcome, rows, exposure, claims, amount from _store.load_tallies
    union all
    select load_id, 'loaded', -rows, -exposure, -claims, -amount from set_aside
    union all
    select load_id, 'rejected', rows, exposure, claims, amount from set_aside
),
totals as (
    select
        load_id,
        sum(rows)::bigint as rows_read,
        coalesce(sum(rows) filter (outcome = 'loaded'), 0)::bigint as rows_loaded,
        coalesce(sum(rows) filter (outcome = 'skipped'), 0)::bigint as rows_skipped,
        coalesce(sum(rows) filter (outcome = 'rejected'), 0)::bigint as rows_rejected,
        sum(exposure) filter (outcome = 'loaded') as exposure,
        sum(claims) filter (outcome = 'loaded')::bigint as claims,
        sum(amount) filter (outcome = 'loaded') as amount
    from tallies
    group by load_id
),
current_loads as (
    select distinct load_id
    from _store.edition_loads
    join _store.current_editions using (edition_id)
)
select
    load_id,
    named_loads.portfolio,
    named_loads.kind,
    named_loads.file,
    case
        when retractions.load_id is not null then 'retracted'
        when current_loads.load_id is not null then 'current'
        else 'replaced'
    end as status,
    named_loads.sha256,
    totals.* exclude (load_id),
    named_loads.mapping,
    named_loads.read_as,
    named_loads.loaded_by,
    named_loads.loaded_at,
    retractions.retracted_by,
    retractions.retracted_at
from _store.named_loads
join totals using (load_id)
left join current_loads using (load_id)
left join _store.retractions using (load_id)
order by load_id;

comment on view loads is 'One row per version of a file. Read = loaded + skipped + rejected.';
comment on column loads.load_id is 'The load; later ones have higher numbers.';
comment on column loads.kind is 'policies, claims, renewals or overrides.';
comment on column loads.status is 'current, replaced or retracted.';
comment on column loads.sha256 is
    'The hash of the file''s bytes (of a table or frame: of its rows).';
comment on column loads.rows_read is
    'Rows under the header; where years or covers lie side by side, one for each of those.';
comment on column loads.rows_loaded is 'Rows that count.';
comment on column loads.rows_skipped is
    'Rows that hold no experience; load_totals has the reasons.';
comment on column loads.rows_rejected is 'Rows in rejected_rows.';
comment on column loads.exposure is 'The exposure of the loaded rows.';
comment on column loads.claims is 'The claims of the loaded rows.';
comment on column loads.amount is 'The amount of the loaded rows.';
comment on column loads.mapping is 'The columns and settings that it was read with, as JSON.';
comment on column loads.read_as is 'The format and conventions that were detected, as JSON.';
comment on column loads.loaded_by is 'The user who loaded it.';
comment on column loads.loaded_at is 'When it was loaded.';
comment on column loads.retracted_by is 'The user who withdrew it, if anyone did.';
comment on column loads.retracted_at is 'When it was withdrawn.';

create or replace view load_totals as
select
    load_id,
    named_loads.file,
    load_tallies.outcome,
    load_tallies.reason,
    nullif(load_tallies.year, 0) as year,
    load_tallies.rows,
    load_tallies.exposure,
    load_tallies.claims,
    load_tallies.amount
from _store.load_tallies
join _store.named_loads using (load_id);

comment on view load_totals is
    'Control totals of a load as it was read, before terms are earned and claims are matched.';
comment on column load_totals.outcome is 'loaded, skipped or rejected.';
comment on column load_totals.reason is 'Why these rows were skipped or rejected.';
comment on column load_totals.year is 'The year of loaded rows.';
comment on column load_totals.rows is 'The number of rows.';
comment on column load_totals.exposure is 'Their exposure, as far as it could be read.';
comment on column load_totals.claims is 'Their claims, as far as they could be read.';
comment on column load_totals.amount is 'Their amount, as far as it could be read.';

create or replace view rejected_rows as
with set_aside as (
    select load_id, line, column_name, value, reason, amount
    from _store.rejects
    union all
    select load_id, line, column_name, value, reason, amount
    from _store.set_aside
)
select load_id, named_loads.file, set_aside.* exclude (load_id)
from set_aside
join _store.named_loads using (load_id)
order by load_id, set_aside.line;

comment on view rejected_rows is
    'One row per rejected row of any load, and per current row that the other rows contradict.';
comment on column rejected_rows.line is
    'The line of the file, or the row of the sheet; the first is 1.';
comment on column rejected_rows.column_name is
    'The column at fault; NULL if it is the row as a whole.';
comment on column rejected_rows.value is 'What that column holds.';
comment on column rejected_rows.reason is 'What is wrong, and what to do.';
comment on column rejected_rows.amount is 'The row''s claim amount, if it could be read.';
