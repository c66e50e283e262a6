-- A claim is known by its id, or else by all that places it. Its latest valuation stands, for each
-- cover. Unless its rows add up, that is one row: the last of the last file.
insert into _store.claim_versions
with given as (
    select *, $payments or claim_id is null as adds_up
    from _store.rows_of([$edition], 'claims')
    where claim_id is not null or valued is not null
),
claims as (
    select
        load_id, line, precedence, contract_key, cover, year, first_day, valued, amount, adds_up,
        claim_id is not null as has_id,
        dense_rank() over (
            order by claim_id, if(adds_up, contract_key, null), if(adds_up or valued is not null, cover, null),
                if(claim_id is null, (unit_key, year, first_day), null)
        ) as claim
    from given
    where claim_id is null or claim_id in (select claim_id from given group by claim_id having count(*) > 1)
),
ranked as (
    select *,
        rank() over (partition by claim order by valued desc, if(adds_up, 0, precedence) desc) = 1
        and (adds_up or row_number() over (partition by claim, cover order by valued desc, precedence desc, line desc) = 1)
        as stands
    from claims
),
-- Payments add up in a fixed order, so that the total is the same on any number of threads.
standing as (
    select
        claim,
        min((year, first_day, precedence, line)) as earliest,
        list_sum(list_sort(list(amount))) as total,
        min(contract_key) as contract_key,
        max(valued) as valued,
        min(load_id) < max(load_id) as in_several_files
    from ranked where stands group by claim
)
select
    $edition,
    load_id,
    line,
    stands,
    stands and (not (adds_up and has_id) or (year, first_day, precedence, line) is not distinct from earliest),
    if(adds_up and has_id, total, null),
    case
        when stands then if(in_several_files and not has_id, 'in several files', null)
        when ranked.contract_key != standing.contract_key then 'moved'
        when ranked.valued is not distinct from standing.valued or $payments then 'may be a payment'
        when total < 0.9 * amount and has_id then 'fell'
    end
from ranked join standing using (claim);
